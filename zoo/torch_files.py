"""The network in a file that PyTorch wrote: a checkpoint of ours, or anyone's state dict."""

import contextlib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from lightning_prom import ImageClassifier
from lightning_prom.conversion import Scheme, convert
from lightning_prom.conversion.inspection import uncompiled_name
from lightning_prom.errors import PROMError, listing
from lightning_prom.layer_state import METADATA_KEY, RULE_KEY
from lightning_prom.models.architectures import (
    build,
    find_head,
    load_tensors,
    replace_head,
    skeleton,
)
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.training.checkpoints import CHECKPOINT_KEY
from zoo.filenames import BEST, LAST
from zoo.model_files import is_checkpoint

State = dict[str, Tensor]

_MOST_NESTING = 3


class NoHead(PROMError):
    """The state dict is only a backbone's."""


def network_in(path: Path, architecture: str | None, needs_head: bool) -> nn.Module:
    content = _read_foreign(path) if architecture else read_torch_file(path)
    checkpoint = content if isinstance(content, dict) else {}
    if stored := checkpoint.get(CHECKPOINT_KEY):
        if not stored.get("architecture"):
            raise PROMError(
                f"The network in {path} cannot be built by name. "
                "Use ImageClassifier.load_from_checkpoint(path, model=YourNetwork())."
            )
        return ImageClassifier.load_from_checkpoint(path, "cpu", weights_only=True).model
    if (model := _described_in(checkpoint)) is not None:
        return model
    if architecture:
        return _from_state_dict(content, architecture, path, needs_head)
    if any(key.endswith(RULE_KEY) for state in _states(content) for key in state):
        raise PROMError(
            f"The network in {path} cannot be built by name. Pack it in Python: module = "
            "YourModule.load_from_checkpoint(path), then save_packed(module.NETWORK, FILE, "
            "mean=..., std=...)."
        )
    raise PROMError(
        f"{path} is not a checkpoint of ImageClassifier or PROMCallback. Name the architecture of "
        "a state dict, as in --model NAME --weights FILE, or zoo.load(FILE, architecture=NAME)."
    )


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


def _read_foreign(path: Path) -> Any:
    if path.suffix == ".safetensors" and not is_checkpoint(path):
        try:
            return safetensors.torch.load_file(path)
        except safetensors.SafetensorError as error:
            raise PROMError(f"Cannot load {path}: {error}. Download it again.") from error
    with torch.serialization.safe_globals([(_Unread, name) for name in _unknown_classes(path)]):
        return read_torch_file(path)


def _described_in(checkpoint: dict[str, Any]) -> nn.Module | None:
    """The one network that `PROMCallback` has described in a user's state dict."""
    state = checkpoint.get("state_dict", {})
    # Weight averaging puts its own state dict in the module's place.
    metadata = getattr(checkpoint.get("current_model_state", state), "_metadata", {})
    found = [
        (name, entry[METADATA_KEY]) for name, entry in metadata.items() if METADATA_KEY in entry
    ]
    if len(found) != 1 or not found[0][1]["description"]["architecture"]:
        return None
    [(first_layer, stored)] = found
    prefix = first_layer.removesuffix(stored["layer"])
    description = Description.from_dict(stored["description"])
    model = skeleton(str(description.architecture), stored["outputs"], Scheme(**stored["scheme"]))
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    load_tensors(model, {uncompiled_name(key): value for key, value in own.items()})
    attach(model, description)
    return model


def _from_state_dict(content: Any, name: str, path: Path, needs_head: bool) -> nn.Module:
    """The named architecture with the file's weights, and with its head if that is there."""
    model = build(name)
    first = next(iter(model.state_dict()))
    found = sorted(_states(content), key=lambda state: not any(k.endswith(first) for k in state))
    if not found:
        raise PROMError(
            f"{path} holds no state dict. Save one with torch.save(model.state_dict())."
        )
    # Wrappers such as DDP or a LightningModule put their own name before every key.
    prefixes = (key.removesuffix(first) for key in found[0] if key.endswith(first))
    prefix = min(prefixes, key=len, default="")
    state = {k.removeprefix(prefix): v for k, v in found[0].items() if k.startswith(prefix)}
    if any(key.endswith(RULE_KEY) for key in state):
        convert(model)

    head = next(key for key, module in model.named_modules() if module is find_head(model))
    if not needs_head:
        state |= {k: v for k, v in model.state_dict().items() if k.startswith(f"{head}.")}
    elif f"{head}.weight" in state:
        replace_head(model, len(state[f"{head}.weight"]))
    try:
        result = load_tensors(model, state, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise PROMError(f"{path} does not fit {name}: {detail} Check that name.") from error
    if wrong := [*result.missing_keys, *result.unexpected_keys]:
        kind = PROMError if f"{head}.weight" in state else NoHead
        raise kind(
            f"{path} does not fit {name}: {listing(wrong)} are in only one. Check that name."
        )
    known = metadata_of(model).preprocessing  # timm records it for the architecture
    attach(model, Description(architecture=name, preprocessing=known, base=path.name))
    return model


class _Unread:
    """Stands in for a trainer's own classes and functions, so that none of their code runs."""

    def __init__(self, *_: Any, **__: Any) -> None: ...

    def __setstate__(self, _: Any) -> None: ...


def _unknown_classes(path: Path) -> list[str]:
    try:
        return torch.serialization.get_unsafe_globals_in_checkpoint(path)
    except Exception:  # reading the file will say what is wrong with it
        return []


def _states(content: Any, depth: int = 0) -> Iterator[State]:
    """Every mapping of names to tensors. Running averages of the weights come last."""
    if depth > _MOST_NESTING:
        return
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    if not isinstance(content, Mapping):
        return
    if state := {k: v for k, v in content.items() if isinstance(k, str) and torch.is_tensor(v)}:
        yield state
    for key in sorted(content, key=lambda key: "ema" in str(key).lower()):
        yield from _states(content[key], depth + 1)
