"""zoo.load: from any source of weights to a network that describes itself."""

import os
from dataclasses import replace

import torchvision
from torch import nn

from lightning_prom import convert, load_packed
from lightning_prom.errors import PROMError, check_choice, import_extra
from lightning_prom.files import PathLike
from lightning_prom.load_hooks import follow_activations
from lightning_prom.models.architectures import build, check_name, replace_head
from lightning_prom.models.description import Description
from lightning_prom.models.info import amend, attach
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import facts_of, facts_of_torchvision
from lightning_prom.runtime.container import is_packed
from zoo.model_files import is_checkpoint, locate
from zoo.registry import VARIANTS
from zoo.sharing import with_the_zoos_terms
from zoo.torch_files import network_in


def load(
    source: PathLike,
    num_classes: int | None = None,
    *,
    pretrained: bool = True,
    namespace: str | None = None,
    architecture: str | None = None,
) -> nn.Module:
    """A network in eval mode, with `.info`.

    Args:
        source: A variant ("prom-mobilenetv2-1.5", or with ":tag"), a Hub repo ("owner/name", or
            with "@revision"), a float network ("timm/NAME" or "torchvision/NAME"), a packed file,
            a checkpoint of `ImageClassifier` or `PROMCallback`, a run's folder, or a state dict.
        num_classes: Replace the head by a fresh one with this many outputs.
        pretrained: False gives a variant with random weights.
        namespace: Look up variants in this Hub owner's repos. The default is $PROM_NAMESPACE.
        architecture: Of a state dict. Every other source records its own.
    """
    if not isinstance(source, str | os.PathLike):
        raise PROMError(f"zoo.load takes a name, a repo id or a path, not {type(source).__name__}.")
    if not pretrained:
        check_choice("variant", source, VARIANTS)
        model = build(str(source), 1000 if num_classes is None else num_classes)
        model.register_load_state_dict_pre_hook(follow_activations)
        convert(model)
        attach(model, Description(architecture=str(source), preprocessing=Preprocessing()))
        return model.eval()

    path, name = locate(source, namespace)
    if path is None:
        model = _from_library(str(source))
    elif path.suffix.lower() == ".onnx":
        raise PROMError(
            f"{path} is an ONNX file, which only prom predict and prom validate take. "
            "Use the packed file or the checkpoint that it was exported from."
        )
    else:
        is_ours = is_packed(path) or not (architecture or is_checkpoint(path))
        model = load_packed(path) if is_ours else network_in(path, architecture, not num_classes)
        amend(model, lambda facts: replace(with_the_zoos_terms(facts), name=name))
        if str(source).partition(":")[0] in VARIANTS:
            model.register_load_state_dict_pre_hook(follow_activations)
    if num_classes is not None:
        replace_head(model, num_classes)
    return model.eval()


def _from_library(name: str) -> nn.Module:
    check_name(name)
    library, _, short = name.partition("/")
    try:
        if library == "timm":
            model = import_extra("timm", "timm").create_model(short, pretrained=True)
            facts = replace(facts_of(model), architecture=name)
        else:
            weights = torchvision.models.get_model_weights(short).DEFAULT
            model = torchvision.models.get_model(short, weights=weights)
            facts = facts_of_torchvision(name, weights)
    except (OSError, RuntimeError) as error:
        raise PROMError(
            f"Cannot get the weights of {name}: {error}. Check the name and the connection, or "
            f"download them yourself and give that file with {name} as its architecture."
        ) from error
    attach(model, facts)
    return model
