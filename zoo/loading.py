"""zoo.load: from a name, a repo or a path to a network."""

import logging
import os
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_prom import ImageClassifier, convert, load_packed
from lightning_prom.errors import PROMError, check_choice, listing, suggest
from lightning_prom.files import PathLike, sha256_of
from lightning_prom.models.architectures import TORCHVISION_TWINS, build, replace_head
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.training.classifier import CHECKPOINT_KEY
from zoo import hub, runs
from zoo.registry import VARIANTS, list_models

NAMESPACE_VARIABLE = "PROM_NAMESPACE"

_REPO = re.compile(r"\w[\w.-]*/\w[\w.-]*(@.+)?")
_FILE_SUFFIXES = (".ckpt", ".safetensors", ".pt", ".pth", ".onnx")
_ZIP_START = b"PK\3\4"
_log = logging.getLogger("lightning.pytorch.zoo")  # shown and silenced with Lightning's messages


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
            with "@revision"), a packed file, a checkpoint, or a folder with either.
        num_classes: Replace the head by a fresh one with this many outputs.
        pretrained: False gives a variant with random weights.
        namespace: Look up variants in this Hub owner's repos. The default is $PROM_NAMESPACE.
    """
    if not isinstance(source, str | os.PathLike):
        raise PROMError(f"zoo.load takes a name, a repo id or a path, not {type(source).__name__}.")
    if not pretrained:
        check_choice("variant", source, VARIANTS)
        model = convert(build(str(source), 1000 if num_classes is None else num_classes))
        attach(model, Description(architecture=str(source)))
        return model.eval()

    path, name = locate(source, namespace)
    if path.suffix.lower() == ".onnx":
        raise PROMError(
            f"{path} is an ONNX file, which only prom predict and prom validate take. "
            "Use the packed file or the checkpoint that it was exported from."
        )
    model = _from_checkpoint(path) if is_checkpoint(path) else load_packed(path)
    attach(model, replace(describe(model), name=name))
    if num_classes is not None:
        replace_head(model, num_classes)
    return model.eval()


def locate(source: PathLike, namespace: str | None = None) -> tuple[Path, str | None]:
    """The verified local file, and its public name if it has one."""
    text = os.fspath(source)
    name, _, tag = text.partition(":")
    if isinstance(source, str) and name in VARIANTS:
        namespace = namespace or os.environ.get(NAMESPACE_VARIABLE)
        if namespace and not tag:
            return hub.download(f"{namespace}/{name}"), f"{namespace}/{name}"
        return _registered(name, tag)

    path = Path(source).expanduser()
    if path.is_dir():
        for candidate in (path / hub.WEIGHTS_FILE, runs.final_checkpoint(path)):
            if candidate.is_file():
                return candidate, None
        raise PROMError(f"{path} holds no {hub.WEIGHTS_FILE} and no checkpoint. Name the file.")
    if path.exists():
        return path, None
    if isinstance(source, str) and _REPO.fullmatch(text) and not text.endswith(_FILE_SUFFIXES):
        repo, _, revision = text.partition("@")
        return hub.download(repo, revision or None), text
    if len(path.parts) > 1 or text.endswith(_FILE_SUFFIXES):
        raise PROMError(f"There is no file {path}. Check the path.")
    raise PROMError(f"There is no variant or file '{text}'. {suggest(name, VARIANTS)}")


def is_checkpoint(path: Path) -> bool:
    """Whether `torch.save` wrote it. That makes zip archives."""
    with path.open("rb") as file:
        start = file.read(len(_ZIP_START))
    return start == _ZIP_START or (path.suffix == ".ckpt" and _ZIP_START.startswith(start))


def read_torch_file(path: Path) -> Any:
    if is_checkpoint(path) and not zipfile.is_zipfile(path):  # a zip's index is at its end
        best = path.with_name(runs.BEST)
        has_spare = path.name == runs.LAST and best.exists()
        raise PROMError(
            f"{path} is cut off, as after an interrupted copy or a full disk. Copy it again"
            + (f", or delete it to fall back on {best}." if has_spare else ".")
        )
    try:
        return torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # the unpickler and the zip reader raise many kinds
        raise PROMError(
            f"Cannot load {path}: it is damaged, or holds more than tensors and plain data, which "
            "is not safe to read. Save it again, as a state dict or with prom fit."
        ) from error


def _registered(name: str, tag: str) -> tuple[Path, str]:
    options = {weights.tag: weights for weights in VARIANTS[name].weights}
    if not options:
        raise PROMError(_ways_to_get_weights(name))
    if not tag:
        tag = next(iter(options))
        _log.info("Loading %s:%s, trained on %s.", name, tag, options[tag].data)
    check_choice(f"tag of {name}", tag, options)
    weights = options[tag]
    if weights.repo:
        return hub.download(weights.repo, weights.revision, weights.sha256), f"{name}:{tag}"
    path = Path(__file__).with_name("weights") / f"{name}.{tag}.safetensors"
    if not path.is_file() or sha256_of(path) != weights.sha256:
        raise PROMError(f"{path} is missing or fails its SHA-256. Reinstall lightning-prom.")
    return path, f"{name}:{tag}"


def _ways_to_get_weights(name: str) -> str:
    ways = [f"use one that has them ({listing(list_models(pretrained=True))})"]
    if twin := TORCHVISION_TWINS.get(name):
        ways.append(
            f"convert torchvision's float weights (prom fit --weights {twin} --data FOLDER)"
        )
    ways += [
        f"train it (prom fit --model {name} --data FOLDER)",
        f"load someone's from the Hub (namespace='owner', or ${NAMESPACE_VARIABLE})",
        "or take random weights (pretrained=False)",
    ]
    return f"{name} has no trained weights yet. You can {'; '.join(ways)}."


def _from_checkpoint(path: Path) -> nn.Module:
    checkpoint = read_torch_file(path)
    stored = checkpoint.get(CHECKPOINT_KEY) if isinstance(checkpoint, dict) else None
    if not stored:
        raise PROMError(
            f"{path} is not a checkpoint of ImageClassifier. For a state dict, use prom fit "
            "--model NAME --weights FILE; for your own module, call save_packed on its network."
        )
    if not stored.get("architecture"):
        raise PROMError(
            f"The network in {path} cannot be built by name. "
            "Use ImageClassifier.load_from_checkpoint(path, model=YourNetwork())."
        )
    return ImageClassifier.load_from_checkpoint(path, "cpu", weights_only=True).model
