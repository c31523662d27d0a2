"""Convolutions and linear layers, and the steps that are only a layer's epilogue."""

import itertools
import operator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_prom.conversion.inspection import is_timms_linear, pads_as_tensorflow
from lightning_prom.export.lowering.followers import BATCH_NORMS, Matches, bounds_of
from lightning_prom.export.lowering.nodes import ARITHMETIC, Call
from lightning_prom.export.lowering.views import Foreign, Shaped, Unsupported, View
from lightning_prom.export.ops.entry import Entry, in_its_form
from lightning_prom.layer_state import FACTORS_KEY
from lightning_prom.layers import CONVS, QuantLayer, QuantLinear
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op, tensor_name

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph


def conv_fields(layer: Any) -> dict[str, Any] | None:
    """None for a subclass, which may compute something else. The padding is of zeros only."""
    is_ours = isinstance(layer, QuantLayer) and type(layer).__module__ == QuantLayer.__module__
    is_plain = is_ours or type(layer) in (nn.Conv1d, nn.Conv2d) or pads_as_tensorflow(layer)
    if not is_plain or not isinstance(layer, CONVS):
        return None
    padding = _padding_of(layer) if layer.padding_mode == "zeros" else (0, 0, 0, 0)
    return {
        "is_float": not isinstance(layer, QuantLayer),
        "groups": int(layer.groups),
        "stride": _both_axes(layer.stride),
        "dilation": _both_axes(layer.dilation),
        "padding": "same" if pads_as_tensorflow(layer) else padding,
    }


def _padding_of(layer: Any) -> tuple[int, ...]:
    left, right, top, bottom = (*map(int, layer._reversed_padding_repeated_twice), 0, 0)[:4]
    return top, bottom, left, right


def _both_axes(numbers: Any, for_rows: int = 1) -> tuple[int, ...]:
    return (for_rows, *map(int, numbers))[-2:]


def has_factors(layer: nn.Module) -> bool:
    factors = layer.input_factors if isinstance(layer, QuantLayer) else None
    return factors is not None and bool((factors != 1).any())


def _evened(call: Call, view: View) -> View:
    """The layer's input, times its factors."""
    if not has_factors(call.module):
        return view
    times = tensor_name(call.path, FACTORS_KEY)
    return call.values.then(view, ops.Scale(input=view.value, channels=view.stored[0], times=times))


def _map_for(call: Call) -> View:
    """Only a convolution is worth a trip out of PyTorch, and tells the shape of its input."""
    layer, input = call.module, call.input
    if isinstance(input, Foreign) and input.value not in call.values.ops:
        call.values.given(input.value, (layer.in_channels, *layer.kernel_size))
    view = call.values.channels_first(call.values.known(input), layer.in_channels)
    if view.ndim != layer.weight.ndim:
        raise Unsupported
    return view


def _conv(call: Call) -> Matches:
    if fields := conv_fields(call.module):
        view, border = _evened(call, _map_for(call)), call.module.padding_mode
        input = view
        if border != "zeros":  # it repeats values, so the scale stays the same
            pad = ops.Pad(input=view.value, ends=_padding_of(call.module), border=border)
            input = View.plain(value := call.values.emit(pad), call.values.shapes[value], view.ndim)
        yield {"input": input, "layer": call.path, **fields}


def _linear(call: Call) -> Matches:
    """Its operator is Linear if the value is flat, and else Pointwise."""
    if call.is_to(QuantLinear, nn.Linear) or is_timms_linear(call.module):
        layer = call.module
        view = _evened(call, call.values.along(call.input, -1, layer.in_features))
        if view.axes[0] == "n":  # or the scale would not be that of one image
            form, is_float = view.with_channels(-1, layer.out_features), not call.is_to(QuantLinear)
            yield {"input": view, "form": form, "layer": call.path, "is_float": is_float}


def _conv_transpose(call: Call) -> Matches:
    if not call.is_to(nn.ConvTranspose1d, nn.ConvTranspose2d) or call.args[1:] or call.kwargs:
        return
    layer = call.module
    before = (np.array(layer.kernel_size) - 1) * layer.dilation - layer.padding
    ends = zip(_both_axes(before, 0), _both_axes(before + layer.output_padding, 0), strict=True)
    if before.min() >= 0:  # or its padding cuts more off the output than the filter adds
        yield {
            "input": _map_for(call),
            "layer": call.path,
            "groups": int(layer.groups),
            "gaps": _both_axes(np.array(layer.stride) - 1, 0),
            "dilation": _both_axes(layer.dilation),
            "padding": tuple(itertools.chain(*ends)),
        }


def _identity(call: Call) -> Matches:
    """It stands for nothing itself, so it is kept only if it takes the call in."""
    if call.is_to(*BATCH_NORMS):
        view = call.values.along(call.input, 1, call.module.num_features)
    else:
        view = call.values.in_place(call.input)
    yield in_its_form(view, channels=view.stored[0], is_bare=True)


def _scale(call: Call) -> Matches:
    yield from _by_constants(call)
    yield from _clamp(call)
    yield from _identity(call)  # of a flat value


def with_constant(call: Call) -> tuple[str, Any, Tensor, bool]:
    """Of arithmetic with a constant: its name, the two operands, and whether that comes first."""
    name = next((name for name, targets in ARITHMETIC.items() if call.is_to(*targets)), None)
    if name and not call.kwargs and len(call.args) == 2:
        for is_first, (tensor, constant) in enumerate((call.args, call.args[::-1])):
            is_constant = isinstance(constant, Tensor) or type(constant) in (int, float)
            if isinstance(tensor, Shaped) and is_constant:
                constant = torch.as_tensor(constant, dtype=torch.float32)
                missing = (1,) * (tensor.ndim - constant.ndim)
                if constant.ndim <= tensor.ndim:
                    return name, tensor, constant.reshape(*missing, *constant.shape), bool(is_first)
    raise Unsupported


def _by_constants(call: Call) -> Matches:
    if call.is_to(operator.neg, torch.neg, "neg"):
        view = call.values.in_place(call.input)
        yield in_its_form(view, channels=view.stored[0], times=-1)
    if not call.is_to(*itertools.chain(*ARITHMETIC.values())):
        return
    name, tensor, constant, is_first = with_constant(call)
    view, count = tensor, constant.shape[1] if constant.ndim > 1 else 1
    if not isinstance(view, View) or (count > 1 and view.axes[1] != "c"):
        view = call.values.channels_first(tensor, count if count > 1 else None)
    lengths = zip(view.axes, constant.shape, strict=True)
    if any(axis != "c" and length > 1 for axis, length in lengths) or (name == "div" and is_first):
        return
    shape = np.broadcast_shapes(view.channels.shape, constant.shape)
    view = call.values.in_place(replace(view, channels=np.broadcast_to(view.channels, shape)))
    if name == "div" or (name == "sub" and not is_first):
        constant = 1 / constant if name == "div" else -constant
    numbers = call.values.constants(constant.expand(shape) if constant.numel() > 1 else constant)
    fields: dict[str, Any] = {"times" if name in ("mul", "div") else "plus": numbers}
    sign = {"times": -1} if name == "sub" and is_first else {}
    yield in_its_form(view, channels=view.stored[0], **fields, **sign)


def _clamp(call: Call) -> Matches:
    """A layer has only a ceiling, so the lower bound is that of the negated value."""
    if (bounds := bounds_of(call)) and bounds[0] < 0 <= bounds[1]:
        view = call.values.in_place(call.input)
        fields: dict[str, Any] = {"channels": view.stored[0], "times": -1}
        view = call.values.then(view, ops.Scale(input=view.value, ceiling=-bounds[0], **fields))
        yield in_its_form(view, ceiling=bounds[1], **fields)


def _layer(graph: "Graph", op: Any, *operands: str) -> str:
    return graph.layer(op, *operands)


LAYERS: dict[type[Op], Entry] = {
    ops.Conv: Entry(_conv, _layer),
    ops.Linear: Entry(_linear, _layer),
    ops.Pointwise: Entry(_linear, _layer),
    ops.ConvTranspose: Entry(_conv_transpose, _layer),
}
EPILOGUES: dict[type[Op], Entry] = {
    ops.Identity: Entry(_identity, _layer),
    ops.Scale: Entry(_scale, _layer),
}
