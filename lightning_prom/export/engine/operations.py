"""From PyTorch's modules to the operations of the runtime."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.utils import _pair

from lightning_prom.layers import QuantConv2d, QuantConv2dSame, QuantLayer, QuantLinear
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.operations import (
    LARGEST_FAN_IN,
    RESIZINGS,
    Convolution,
    Growth,
    MaxPool,
    Resize,
    Window,
    identity_weights,
    transposed_weights,
)

_LAYERS = (QuantConv2d, QuantLinear, nn.Conv2d, nn.Linear)
_TIMM_SAME = ("timm.layers.conv2d_same", "Conv2dSame")

Options = Mapping[str, Any]
"""A function's arguments by name, or the attributes of the module that calls it."""


def floats(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().flatten().numpy()


def fold(operation: Convolution, norm: nn.BatchNorm2d) -> None:
    assert norm.running_mean is not None and norm.running_var is not None
    weight, bias = (None if part is None else floats(part) for part in (norm.weight, norm.bias))
    operation.fold(floats(norm.running_mean), floats(norm.running_var), norm.eps, weight, bias)


def has_kernel(module: Any) -> bool:
    """Whether `convolution` can describe a module. A subclass may compute something else."""
    if type(module) not in _LAYERS and not pads_as_tensorflow(module):
        return False
    return 0 < module.weight.numel() <= len(module.weight) * LARGEST_FAN_IN


def pads_as_tensorflow(module: nn.Module) -> bool:
    kind = type(module)
    return kind is QuantConv2dSame or (kind.__module__, kind.__name__) == _TIMM_SAME


def convolution(name: str, layer: Any, source: Hashable, result: Hashable) -> Convolution:
    """A layer, quantized or float, as an operation. Any padding but zeros is left to the caller."""
    is_float = not isinstance(layer, QuantLayer)
    weights, scale = (layer.weight, torch.ones(1)) if is_float else layer.quantized_weight()
    operation = Convolution(
        name=name,
        source=source,
        result=result,
        flat=isinstance(layer, nn.Linear),
        weights=weights.to(torch.float32 if is_float else torch.int8).numpy(force=True),
        is_float=is_float,
        groups=getattr(layer, "groups", 1),
        scale=floats(scale),
        bias=np.zeros(len(weights)) if layer.bias is None else floats(layer.bias),
    )
    if isinstance(layer, nn.Conv2d):
        left, right, top, bottom = layer._reversed_padding_repeated_twice  # "same" spelled out
        if pads_as_tensorflow(layer):
            left = right = top = bottom = SAME
        padding = [(top, bottom), (left, right)] if layer.padding_mode == "zeros" else [(), ()]
        operation.rows, operation.columns = (
            Window(
                layer.kernel_size[axis], layer.stride[axis], layer.dilation[axis], *padding[axis]
            )
            for axis in (0, 1)
        )
    return operation


def transposed(name: str, layer: Any, source: Hashable, result: Hashable) -> Convolution | None:
    """None if its padding cuts more off the output than the filter adds."""
    weights = transposed_weights(layer.weight.float().numpy(force=True), layer.groups)
    windows = []
    for axis, size in enumerate(layer.kernel_size):
        before = (size - 1) * layer.dilation[axis] - layer.padding[axis]
        after = before + layer.output_padding[axis]
        windows.append(Window(size, 1, layer.dilation[axis], before, after, layer.stride[axis] - 1))
    if min(window.before for window in windows) < 0 or weights[0].size > LARGEST_FAN_IN:
        return None
    return Convolution(
        name=name,
        source=source,
        result=result,
        rows=windows[0],
        columns=windows[1],
        weights=weights,
        is_float=True,
        origin="transposed",
        groups=layer.groups,
        scale=np.ones(len(weights)),
        bias=np.zeros(len(weights)) if layer.bias is None else floats(layer.bias),
    )


def identity(name: str, channels: int, source: Hashable, result: Hashable) -> Convolution:
    return Convolution(
        name=name,
        source=source,
        result=result,
        weights=identity_weights(channels),
        is_float=True,
        origin="identity",
        groups=channels,
        scale=np.ones(channels),
        bias=np.zeros(channels),
    )


def resize(name: str, source: Hashable, result: Hashable, options: Options) -> Resize | None:
    """To a fixed size, or by whole factors. None for the options that the kernel lacks."""
    mode = options.get("mode", "nearest").replace("-", "_")
    mode += "_aligned" if options.get("align_corners") else ""
    size = options.get("size")
    numbers = _pair(size or options.get("scale_factor"))
    are_whole = all(isinstance(n, int | float) and n >= 1 and n % 1 == 0 for n in numbers)
    if mode not in RESIZINGS or options.get("antialias") or len(numbers) != 2 or not are_whole:
        return None
    height, width = (Growth(0, int(n)) if size else Growth(int(n), 0) for n in numbers)
    return Resize(name=name, source=source, result=result, mode=mode, height=height, width=width)


def max_pool(name: str, source: Hashable, result: Hashable, options: Options) -> MaxPool | None:
    """None for the options that the kernel lacks."""
    is_dilated = _pair(options.get("dilation", 1)) != (1, 1)
    if options.get("ceil_mode") or options.get("return_indices") or is_dilated:
        return None
    sizes = options["kernel_size"]
    settings = sizes, options.get("stride") or sizes, options.get("padding", 0)
    axes = zip(*map(_pair, settings), strict=False)
    windows = [Window(size, stride, 1, padding, padding) for size, stride, padding in axes]
    if len(windows) != 2 or any(w.stride < 1 or not 0 <= 2 * w.before <= w.size for w in windows):
        return None
    return MaxPool(name=name, source=source, result=result, rows=windows[0], columns=windows[1])
