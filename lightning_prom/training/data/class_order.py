"""Match the classes of a folder to the outputs of a network."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch import nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.models.description import Description
from lightning_prom.models.info import has_info
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.training.data.folders import check_known


class ClassOrder(NamedTuple):
    classes: list[str]
    labels: list[str]
    outputs: dict[str, int]  # for each name that a folder may bear


def class_order(
    root: Path, classes: Sequence[str], labels: Sequence[str], model: Description, binding: bool
) -> ClassOrder:
    """The model's order if it knows all of the folder's `classes`, and otherwise the folder's.

    A folder may bear the name of one of the model's classes, or else its label.
    """
    uses = Counter(model.labels or ())
    by_class = {name: index for index, name in enumerate(model.classes or ())}
    by_label = {name: index for index, name in enumerate(model.labels or ()) if uses[name] == 1}
    pairs = zip(classes, labels, strict=True)
    outputs = {name: by_label[label] for name, label in pairs if label in by_label}
    outputs |= by_label | by_class
    names = list(model.classes or model.labels or ())
    unknown = [name for name in classes if name not in outputs]
    if names and binding:
        if shared := sorted(uses.keys() & unknown):
            raise PROMError(
                f"Several of the model's classes have the label {listing(shared)}. Name those "
                "folders as in the training data; `prom info MODEL --format json` lists the names."
            )
        check_known(root, unknown, outputs)
    if unknown or (not binding and names == classes):
        return ClassOrder([*classes], [*labels], {name: n for n, name in enumerate(classes)})
    return ClassOrder(names, list(model.labels or names), outputs)


def description_in(module: nn.Module) -> Description:
    """That of the module's one network. Beside a frozen teacher, that is the student."""
    networks = _described_networks(module)
    learning = [n for n in networks if any(weight.requires_grad for weight in n.parameters())]
    candidates = learning or networks
    return metadata_of(candidates[0]) if len(candidates) == 1 else Description()


def _described_networks(module: nn.Module) -> list[nn.Module]:
    if has_info(module) or "pretrained_cfg" in vars(module):  # which is timm's record
        return [module]
    return [network for child in module.children() for network in _described_networks(child)]
