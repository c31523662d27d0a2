"""What the kernels can do, described apart from both PyTorch's modules and the C structures."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.utils import _pair

from lightning_prom.layers import QuantConv2d, QuantConv2dSame, QuantLayer, QuantLinear
from lightning_prom.runtime.native import SAME

_LARGEST_FAN_IN = 2**31 // (127 * 128)  # beyond it, an int32 sum could overflow


class Window(NamedTuple):
    """How a filter slides along one axis, with `before` and `after` pixels of padding, or SAME."""

    size: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0


@dataclass(kw_only=True, eq=False)
class Operation:
    """Reads the value `source`, and makes the value `result`. Any hashable can name a value."""

    name: str
    source: Hashable
    result: Hashable
    residual: Hashable | None = None
    rows: Window = Window()  # noqa: RUF009, since a NamedTuple is immutable
    columns: Window = Window()  # noqa: RUF009
    flat: bool = False  # the result is (N, C) to PyTorch, and (N, C, 1, 1) to the kernels

    @property
    def operands(self) -> list[Hashable]:
        return [self.source] if self.residual is None else [self.source, self.residual]


class MaxPool(Operation):
    """The maximum of each window."""


class Average(Operation):
    """The mean of each channel."""


@dataclass(kw_only=True, eq=False)
class Convolution(Operation):
    """y = sums × the image's scale × scale + bias + residual, and then the activation:
    slope × y below zero, min(y, ceiling) above. `scale` and `bias` are float64 until packed.
    """

    weights: Tensor
    groups: int
    scale: Tensor
    bias: Tensor
    slope: Tensor | float = 1.0
    ceiling: float = math.inf

    def fold(self, norm: nn.BatchNorm2d) -> None:
        """Take in a batch norm that follows."""
        assert norm.running_mean is not None and norm.running_var is not None
        factor = (norm.running_var.double() + norm.eps).rsqrt()
        if norm.weight is not None:
            factor = factor * norm.weight
        self.scale = self.scale * factor
        self.bias = (self.bias - norm.running_mean) * factor
        if norm.bias is not None:
            self.bias = self.bias + norm.bias


def has_kernel(module: nn.Module) -> bool:
    """Whether `convolution` can describe a module. A subclass may compute something else."""
    return (
        isinstance(module, QuantLayer)
        and type(module) in (QuantConv2d, QuantConv2dSame, QuantLinear)
        and 0 < module.weight.numel() <= len(module.weight) * _LARGEST_FAN_IN
    )


def convolution(name: str, layer: QuantLayer, source: Hashable, result: Hashable) -> Convolution:
    """A quantized layer as an operation. Any padding but zeros is left to the caller."""
    codes, scale = layer.quantized_weight()
    outputs = len(codes)
    operation = Convolution(
        name=name,
        source=source,
        result=result,
        flat=isinstance(layer, nn.Linear),
        weights=codes.to(torch.int8).contiguous(),
        groups=getattr(layer, "groups", 1),
        scale=scale.double().flatten().expand(outputs),
        bias=(torch.zeros(outputs) if layer.bias is None else layer.bias).double(),
    )
    if isinstance(layer, nn.Conv2d):
        left, right, top, bottom = layer._reversed_padding_repeated_twice  # "same" spelled out
        if isinstance(layer, QuantConv2dSame):
            left = right = top = bottom = SAME
        padding = [(top, bottom), (left, right)] if layer.padding_mode == "zeros" else [(), ()]
        operation.rows, operation.columns = (
            Window(
                layer.kernel_size[axis], layer.stride[axis], layer.dilation[axis], *padding[axis]
            )
            for axis in (0, 1)
        )
    return operation


def max_pool(name: str, pool: nn.MaxPool2d, source: Hashable, result: Hashable) -> MaxPool | None:
    """None for the options that the kernel lacks."""
    if pool.ceil_mode or pool.return_indices or _pair(pool.dilation) != (1, 1):
        return None
    axes = zip(_pair(pool.kernel_size), _pair(pool.stride), _pair(pool.padding), strict=False)
    windows = [Window(size, stride, 1, padding, padding) for size, stride, padding in axes]
    if len(windows) != 2 or any(w.stride < 1 or not 0 <= 2 * w.before <= w.size for w in windows):
        return None
    return MaxPool(name=name, source=source, result=result, rows=windows[0], columns=windows[1])
