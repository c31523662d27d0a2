"""zoo.load: from any source of weights to a network that describes itself."""

import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

import torchvision
from torch import nn

from lightning_prom import Scheme, convert, load_packed
from lightning_prom.errors import PROMError, check_choice, check_number
from lightning_prom.files import PathLike, sha256_of
from lightning_prom.load_hooks import follow_activations
from lightning_prom.models.architectures import build, check_name, replace_head, without_head
from lightning_prom.models.backbone import Backbone
from lightning_prom.models.description import Description
from lightning_prom.models.info import amend, attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import metadata_of, metadata_of_torchvision
from lightning_prom.ptq.families import trunk
from lightning_prom.runtime.container import is_packed
from zoo.model_files import is_checkpoint, locate
from zoo.registry import VARIANTS
from zoo.sharing import with_registered_training, with_the_zoos_terms


def load(
    source: PathLike,
    num_classes: int | None = None,
    *,
    pretrained: bool = True,
    namespace: str | None = None,
    architecture: str | None = None,
    features_only: bool = False,
    out_indices: Sequence[int] | None = None,
) -> nn.Module:
    """A network in eval mode, with `.info`.

    Args:
        source: A variant ("prom-mobilenetv2-1.5", or with ":tag"), a Hub repo ("owner/name", or
            with "@revision"), a float network ("timm/NAME" or "torchvision/NAME"), a packed file,
            a checkpoint of `ImageClassifier` or `PROMCallback`, a run's folder, or a state dict.
        num_classes: Replace the head by a fresh one with this many outputs. With 0, the network
            returns its pooled embedding.
        pretrained: False gives a variant with random weights.
        namespace: Look up variants in this Hub owner's repos. The default is $PROM_NAMESPACE.
        architecture: Of a state dict. Every other source records its own.
        features_only: Give a backbone, which returns a list of maps and has `feature_info`.
        out_indices: Which of the maps, from 0 at stride 2 to 4 at stride 32. The default is all.
    """
    if not isinstance(source, str | os.PathLike):
        raise PROMError(f"zoo.load takes a name, a repo id or a path, not {type(source).__name__}.")
    check_number("num_classes", num_classes or 0, least=0, whole=True)
    if features_only and num_classes:
        raise PROMError("A backbone has no classifier. Leave out num_classes or features_only.")
    if out_indices is not None and not features_only:
        raise PROMError("out_indices chooses among a backbone's maps. Add features_only=True.")
    if pretrained:
        needs_head = num_classes is None and not features_only
        model = _trained(source, namespace, architecture, needs_head).eval()
    else:
        model = _untrained(str(source), num_classes or 1000).eval()

    if features_only:
        return _as_a_part(_backbone_of(model, out_indices), describe(model))
    if num_classes == 0:
        description = describe(model)
        return _as_a_part(without_head(model), description)
    if num_classes is not None and pretrained:
        replace_head(model, num_classes)
    return model


def _untrained(variant: str, num_classes: int) -> nn.Module:
    check_choice("variant", variant, VARIANTS)
    model = build(variant, num_classes)
    model.register_load_state_dict_pre_hook(follow_activations)
    convert(model, Scheme(terms=VARIANTS[variant].terms))
    attach(model, Description(architecture=variant, preprocessing=Preprocessing()))
    return model


def _trained(
    source: PathLike, namespace: str | None, architecture: str | None, needs_head: bool
) -> nn.Module:
    path, name = locate(source, namespace)
    if path is None:
        return _from_library(str(source))
    if path.suffix.lower() == ".onnx":
        raise PROMError(
            f"{path} is an ONNX file, which only prom predict and prom validate take. "
            "Use the packed file or the checkpoint that it was exported from."
        )
    is_ours = is_packed(path) or not (architecture or is_checkpoint(path))
    if is_ours:
        model = load_packed(path)
    else:
        from zoo.torch_files import network_in  # it needs Lightning, which is slow to import

        model = network_in(path, architecture, needs_head)
    sha256 = sha256_of(path) if is_ours else ""
    amend(model, lambda description: with_registered_training(description, sha256))
    amend(model, lambda description: replace(with_the_zoos_terms(description), name=name))
    if str(source).partition(":")[0] in VARIANTS:
        model.register_load_state_dict_pre_hook(follow_activations)
    return model


def _from_library(name: str) -> nn.Module:
    check_name(name)
    library, _, short = name.partition("/")
    try:
        if library == "timm":
            model = import_module("timm").create_model(short, pretrained=True)
            description = replace(metadata_of(model), architecture=name)
        else:
            weights = torchvision.models.get_model_weights(short).DEFAULT
            model = torchvision.models.get_model(short, weights=weights)
            description = metadata_of_torchvision(name, weights)
    except (OSError, RuntimeError) as error:
        raise PROMError(
            f"Cannot get the weights of {name}: {error}. Check the name and the connection, or "
            f"download them yourself and give that file with {name} as its architecture."
        ) from error
    attach(model, description)
    return model


def _backbone_of(model: nn.Module, out_indices: Sequence[int] | None) -> Backbone:
    if not (steps := trunk(model)):
        raise PROMError(
            "features_only takes a MobileNetV2, a RegNetX, a ResNet, a ResNeXt, or any MobileNet "
            f"or EfficientNet of timm's, and this is a {type(model).__name__}. Use "
            "timm.create_model(name, pretrained=True, features_only=True), which PROMCallback can "
            "train too."
        )
    return Backbone(steps, out_indices)


def _as_a_part(part: nn.Module, whole: Description) -> nn.Module:
    """It keeps the classifier's terms and input, and none of its classes or figures."""
    attach(part, replace(whole.after_training(same_head=False), architecture=None))
    return part.eval()
