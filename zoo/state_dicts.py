"""Find a network's weights in a file that another program wrote."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from lightning_prom.conversion import convert
from lightning_prom.errors import PROMError, listing
from lightning_prom.layers import RULE_KEY
from lightning_prom.models.architectures import build, find_head, load_tensors, replace_head
from lightning_prom.runtime.container import is_packed
from lightning_prom.training.checkpoints import CHECKPOINT_KEY
from zoo.loading import read_torch_file
from zoo.locating import is_checkpoint

State = dict[str, Tensor]

_MOST_NESTING = 3


def foreign_content(path: Path) -> Any:
    """What the file holds, or None if it is one that `zoo.load` reads."""
    if not path.is_file() or is_packed(path):
        return None
    if path.suffix == ".safetensors" and not is_checkpoint(path):
        try:
            return safetensors.torch.load_file(path)
        except safetensors.SafetensorError as error:
            raise PROMError(f"Cannot load {path}: {error}. Download it again.") from error
    with torch.serialization.safe_globals([(_Unread, name) for name in _unknown_classes(path)]):
        content = read_torch_file(path)
    return None if isinstance(content, dict) and CHECKPOINT_KEY in content else content


def network_from(content: Any, name: str, path: Path, needs_head: bool) -> nn.Module:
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
    if needs_head and f"{head}.weight" in state:
        replace_head(model, len(state[f"{head}.weight"]))
    elif not needs_head:
        state |= {k: v for k, v in model.state_dict().items() if k.startswith(f"{head}.")}
    try:
        result = load_tensors(model, state, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise PROMError(f"{path} does not fit {name}: {detail} Check that name.") from error
    if wrong := [*result.missing_keys, *result.unexpected_keys]:
        raise PROMError(
            f"{path} does not fit {name}: {listing(wrong)} are in only one. Check that name."
        )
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
