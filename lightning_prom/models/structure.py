"""Whether two networks would compute the same function, given the same weights."""

from enum import Enum
from typing import Any

from torch import nn

# Settings that matter only in training, or that repeat a weight's shape.
_IGNORED = {
    *("training", "inplace", "momentum", "init", "num_classes", "grad_checkpointing"),
    *("p", "drop_rate", "drop_prob", "drop_path_rate"),
}
# Classes that stand in for another during training.
_IN_EVAL = {
    "SyncBatchNorm": "BatchNorm",
    "BatchNorm1d": "BatchNorm",
    "BatchNorm2d": "BatchNorm",
    "SyncBatchNormAct": "BatchNormAct2d",
    "DropPath": "Identity",
}


def same_structure(model: nn.Module, reference: nn.Module) -> bool:
    """Compare each module's name, class, tensor shapes and settings, such as strides."""
    ours, theirs = (dict(m.named_modules(remove_duplicate=False)) for m in (model, reference))
    return ours.keys() == theirs.keys() and all(_same_module(ours[n], theirs[n]) for n in ours)


def _same_module(module: nn.Module, reference: nn.Module) -> bool:
    if _kind(module) != _kind(reference) or _shapes(module) != _shapes(reference):
        return False
    if "forward" in vars(module):
        return False
    if isinstance(module, nn.Sequential) and list(module._modules) != list(reference._modules):
        return False
    return all(
        vars(module).get(name) == value
        for name, value in vars(reference).items()
        if not name.startswith("_") and name not in _IGNORED and _is_setting(value)
    )


def _kind(module: nn.Module) -> object:
    kind = type(module)
    is_known = kind.__module__.startswith(("torch.nn.", "timm."))
    return _IN_EVAL.get(kind.__name__, kind.__name__) if is_known else kind


def _shapes(module: nn.Module) -> dict[str, Any]:
    tensors = {**module._parameters, **module._buffers}
    return {name: tensor.shape for name, tensor in tensors.items() if tensor is not None}


def _is_setting(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_setting, value))
    return value is None or isinstance(value, int | float | str | Enum)
