"""What can be told about a network by looking at its modules, without running it."""

import dis
from functools import cache

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.conv import _ConvNd

from lightning_prom.layers import QuantLayer

_HARMLESS_OVERRIDES = {"__init__", "reset_parameters", "extra_repr"}
_TENSOR_METADATA = {"dtype", "device", "shape", "size"}


def uncompiled(model: nn.Module) -> nn.Module:
    """The network itself, if this is `torch.compile`'s wrapper around one."""
    return getattr(model, "_orig_mod", model)


def is_resnet(module: nn.Module) -> bool:
    """Whether this is a ResNet or ResNeXt, or a block of one, from any library."""
    return any(
        cls.__name__.lower().startswith(("resnet", "resnext")) or cls.__module__.endswith(".resnet")
        for cls in type(module).__mro__
    )


def is_trained(model: nn.Module) -> bool | None:
    """Whether batch norm has seen data, or None if there are no statistics to tell by."""
    variances = [
        module.running_var
        for module in model.modules()
        if isinstance(module, _BatchNorm) and module.running_var is not None
    ]
    return any(bool((variance != 1).any()) for variance in variances) if variances else None


def unconvertible_layers(model: nn.Module) -> dict[nn.Module, str]:
    """The convolutions and linear layers that must stay float, each with the reason."""
    reasons: dict[nn.Module, str] = {}
    for module in model.modules():
        for name, child in module.named_children():
            if isinstance(child, nn.Conv2d | nn.Linear) and _reads_weight_of(module, name):
                reasons[child] = f"{type(module).__name__} reads its weight directly"
        if isinstance(module, QuantLayer):
            continue
        if isinstance(module, nn.Conv2d | nn.Linear):
            if _has_own_behaviour(module):
                reasons.setdefault(module, f"{type(module).__name__} has code of its own")
        elif isinstance(module, _ConvNd):
            reasons[module] = f"PROM does not define {type(module).__name__}"
    return reasons


def _has_own_behaviour(layer: nn.Module) -> bool:
    stock = nn.Conv2d if isinstance(layer, nn.Conv2d) else nn.Linear
    return "forward" in vars(layer) or any(
        name not in _HARMLESS_OVERRIDES and (callable(value) or isinstance(value, property))
        for cls in type(layer).__mro__
        if cls not in stock.__mro__
        for name, value in vars(cls).items()
    )


def _reads_weight_of(parent: nn.Module, child: str) -> bool:
    return child in _weights_read_by(type(parent).forward)


@cache
def _weights_read_by(forward: object) -> set[str]:
    """Every `name` for which the function evaluates `….name.weight`, other than for its shape."""
    if not hasattr(forward, "__code__"):
        return set()
    loads = [
        step.argval if step.opname in ("LOAD_ATTR", "LOAD_METHOD") else None
        for step in dis.get_instructions(forward.__code__)
        if step.opname != "EXTENDED_ARG"
    ]
    return {
        owner
        for owner, attribute, after in zip(loads, loads[1:], loads[2:], strict=False)
        if owner and attribute == "weight" and after not in _TENSOR_METADATA
    }
