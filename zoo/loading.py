"""zoo.load: from a name, a repo or a path to a network."""

import contextlib
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_prom import ImageClassifier, Scheme, convert, load_packed
from lightning_prom.errors import PROMError, check_choice
from lightning_prom.files import PathLike
from lightning_prom.layers import FACTS_KEY, RULE_KEY
from lightning_prom.models.architectures import build, load_tensors, replace_head, skeleton
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.classifier import CHECKPOINT_KEY
from zoo.folders import BEST, LAST
from zoo.locating import is_checkpoint, locate
from zoo.registry import VARIANTS
from zoo.sharing import with_the_zoos_terms


def load(
    source: PathLike,
    num_classes: int | None = None,
    *,
    pretrained: bool = True,
    namespace: str | None = None,
) -> nn.Module:
    """A network in eval mode, with `.info`.

    Args:
        source: A variant ("prom-mobilenetv2-1.5", or with ":tag"), a Hub repo ("owner/name", or
            with "@revision"), a packed file, a checkpoint of `ImageClassifier` or `PROMCallback`,
            or a folder with either.
        num_classes: Replace the head by a fresh one with this many outputs.
        pretrained: False gives a variant with random weights.
        namespace: Look up variants in this Hub owner's repos. The default is $PROM_NAMESPACE.
    """
    if not isinstance(source, str | os.PathLike):
        raise PROMError(f"zoo.load takes a name, a repo id or a path, not {type(source).__name__}.")
    if not pretrained:
        check_choice("variant", source, VARIANTS)
        model = convert(build(str(source), 1000 if num_classes is None else num_classes))
        attach(model, Description(architecture=str(source), preprocessing=Preprocessing()))
        return model.eval()

    path, name = locate(source, namespace)
    if path.suffix.lower() == ".onnx":
        raise PROMError(
            f"{path} is an ONNX file, which only prom predict and prom validate take. "
            "Use the packed file or the checkpoint that it was exported from."
        )
    model = _from_checkpoint(path) if is_checkpoint(path) else load_packed(path)
    attach(model, replace(with_the_zoos_terms(describe(model)), name=name))
    if num_classes is not None:
        replace_head(model, num_classes)
    return model.eval()


def read_torch_file(path: Path) -> Any:
    if is_checkpoint(path) and (fault := _fault_of(path)):
        best = path.with_name(BEST)
        has_spare = path.name == LAST and best.exists()
        raise PROMError(
            f"{path} {fault}. Copy it again"
            + (f", or delete it to fall back on {best}." if has_spare else ".")
        )
    try:
        return torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # the unpickler and the zip reader raise many kinds
        raise PROMError(
            f"Cannot load {path}: it is damaged, or holds more than tensors and plain data, which "
            "is not safe to read. Save it again, as a state dict or with prom fit."
        ) from error


def _fault_of(archive: Path) -> str | None:
    """PyTorch writes a checksum for each tensor, but does not read them."""
    if not zipfile.is_zipfile(archive):  # a zip's index is at its end
        return "is cut off, as after an interrupted copy or a full disk"
    with contextlib.suppress(Exception), zipfile.ZipFile(archive) as members:  # of many kinds
        if members.testzip() is None:
            return None
    return "is damaged: its content does not match its checksums"


def _from_checkpoint(path: Path) -> nn.Module:
    checkpoint = read_torch_file(path)
    stored = checkpoint.get(CHECKPOINT_KEY) if isinstance(checkpoint, dict) else None
    if not stored:
        return _from_own_module(checkpoint, path)
    if not stored.get("architecture"):
        raise PROMError(
            f"The network in {path} cannot be built by name. "
            "Use ImageClassifier.load_from_checkpoint(path, model=YourNetwork())."
        )
    return ImageClassifier.load_from_checkpoint(path, "cpu", weights_only=True).model


def _from_own_module(checkpoint: Any, path: Path) -> nn.Module:
    """The one network that `PROMCallback` has described in a user's state dict."""
    state = checkpoint.get("state_dict") if isinstance(checkpoint, dict) else None
    if not isinstance(state, dict) or not any(str(key).endswith(RULE_KEY) for key in state):
        raise PROMError(
            f"{path} is not a checkpoint of ImageClassifier or PROMCallback. For a state dict, "
            "use prom fit --model NAME --weights FILE."
        )
    # Weight averaging puts its own state dict in the module's place.
    notes = getattr(checkpoint.get("current_model_state", state), "_metadata", {})
    found = [(name, note[FACTS_KEY]) for name, note in notes.items() if FACTS_KEY in note]
    if len(found) != 1 or not found[0][1]["description"]["architecture"]:
        raise PROMError(
            f"The network in {path} cannot be built by name. Pack it in Python: module = "
            "YourModule.load_from_checkpoint(path), then save_packed(module.NETWORK, FILE, "
            "mean=..., std=...)."
        )
    [(first_layer, facts)] = found
    prefix = first_layer.removesuffix(facts["layer"])
    description = Description.from_dict(facts["description"])
    model = skeleton(str(description.architecture), facts["outputs"], Scheme(**facts["scheme"]))
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    load_tensors(model, {key.replace("_orig_mod.", ""): value for key, value in own.items()})
    attach(model, description)
    return model
