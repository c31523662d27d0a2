"""Find what a network records, and match a folder's classes to its outputs."""

from collections import Counter
from collections.abc import Sequence

from torch import nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.models.description import Description
from lightning_prom.models.info import has_info
from lightning_prom.models.pretrained import metadata_of


def recorded_in(module: nn.Module) -> Description:
    """The record of the module's one network. Beside a frozen teacher, that is the student."""
    networks = _recorded_networks(module)
    learning = [n for n in networks if any(weight.requires_grad for weight in n.parameters())]
    candidates = learning or networks
    return metadata_of(candidates[0]) if len(candidates) == 1 else Description()


def outputs_by_name(
    facts: Description, classes: Sequence[str], labels: Sequence[str]
) -> dict[str, int]:
    """The model's output for each name that a folder may bear: a class's, or else a label's.

    `classes` and `labels` are the folder's own.
    """
    uses = Counter(facts.labels or ())
    by_class = {name: index for index, name in enumerate(facts.classes or ())}
    by_label = {name: index for index, name in enumerate(facts.labels or ()) if uses[name] == 1}
    pairs = zip(classes, labels, strict=True)
    by_own_label = {name: by_label[label] for name, label in pairs if label in by_label}
    return by_own_label | by_label | by_class


def check_no_shared_label(facts: Description, unknown: Sequence[str]) -> None:
    if shared := sorted({*unknown} & {*(facts.labels or ())}):
        raise PROMError(
            f"Several of the model's classes have the label {listing(shared)}. Name those folders "
            "as in the training data; `prom info MODEL --format json` lists the names."
        )


def _recorded_networks(module: nn.Module) -> list[nn.Module]:
    if has_info(module) or "pretrained_cfg" in vars(module):  # which is timm's record
        return [module]
    return [network for child in module.children() for network in _recorded_networks(child)]
