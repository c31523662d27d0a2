"""The table of operators: how each of runtime/ops.py is found in a network, and its ONNX form.

A matcher takes a call in the traced graph, and yields the fields of each way in which its operator
might stand for that call. `input` is the call's first argument unless the matcher says otherwise.
It need not look at shapes, since the operator's shape rule turns down what does not fit.

An ONNX form takes the graph that is being built, the operator and the names of its operands, and
returns the name of its result.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.modules.utils import _pair

from lightning_prom.conversion.inspection import pads_as_tensorflow
from lightning_prom.export.lowering.lengths import reshape_by, resize_like
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.layers import QuantConv2d, QuantLayer, QuantLinear
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

Matches = Iterator[dict[str, Any]]
Matcher = Callable[[Call], Matches]
Form = Callable[..., str]

_CONCATENATIONS = (torch.cat, torch.concat, torch.concatenate)
_UPSAMPLES = (nn.Upsample, nn.UpsamplingNearest2d, nn.UpsamplingBilinear2d)


class Entry(NamedTuple):
    match: Matcher
    onnx: Form


def _node(kind: str, **attributes: Any) -> Form:
    """The form of an operator that ONNX has too."""
    return lambda graph, op, *operands: graph.node(kind, *operands, **attributes)


def _layer(graph: "Graph", op: Any, *operands: str) -> str:
    return graph.layer(op, *operands)


def conv_fields(layer: Any) -> dict[str, Any] | None:
    """None for a subclass, which may compute something else. It pads only with zeros."""
    if type(layer) not in (QuantConv2d, nn.Conv2d) and not pads_as_tensorflow(layer):
        return None
    left, right, top, bottom = map(int, layer._reversed_padding_repeated_twice)
    padding = (top, bottom, left, right) if layer.padding_mode == "zeros" else (0, 0, 0, 0)
    return {
        "is_float": not isinstance(layer, QuantLayer),
        "groups": int(layer.groups),
        "stride": _whole(layer.stride),
        "dilation": _whole(layer.dilation),
        "padding": "same" if pads_as_tensorflow(layer) else padding,
    }


def _whole(numbers: Any) -> tuple[int, ...]:
    """One for each axis, from one number or from two."""
    return tuple(map(int, _pair(numbers)))


def _conv(call: Call) -> Matches:
    if (fields := conv_fields(call.module)) and call.module.padding_mode == "zeros":
        yield {"layer": call.path, **fields}


def _linear(call: Call) -> Matches:
    if call.is_to(QuantLinear, nn.Linear):
        yield {"layer": call.path, "is_float": call.is_to(nn.Linear)}


def _conv_transpose(call: Call) -> Matches:
    if not call.is_to(nn.ConvTranspose2d) or len(call.node.args) > 1 or call.node.kwargs:
        return
    layer = call.module
    before = (np.array(layer.kernel_size) - 1) * layer.dilation - layer.padding
    if before.min() >= 0:  # or its padding cuts more off the output than the filter adds
        yield {
            "layer": call.path,
            "groups": int(layer.groups),
            "gaps": _whole(np.array(layer.stride) - 1),
            "dilation": _whole(layer.dilation),
            "padding": _whole(np.column_stack([before, before + layer.output_padding]).ravel()),
        }


def _identity(call: Call) -> Matches:
    """It stands for nothing itself, so it is kept only if it takes the call in."""
    if len(call.node.all_input_nodes) == 1 and (shape := call.shape(call.node.args[0])):
        yield {"channels": shape[0]}


def _max_pool(call: Call) -> Matches:
    if not call.is_unary(nn.MaxPool2d, F.max_pool2d):
        return
    given = call.options("kernel_size", "stride", "padding", "dilation", "ceil_mode")
    size, padding = _whole(given["kernel_size"]), _whole(given.get("padding", 0))
    stride = _whole(given.get("stride") or size)
    is_plain = _whole(given.get("dilation", 1)) == (1, 1) and not given.get("ceil_mode")
    are_pairs = len(size) == len(stride) == len(padding) == 2 and min(stride) > 0
    if is_plain and are_pairs and not given.get("return_indices"):
        yield {"size": size, "stride": stride, "padding": _whole(np.repeat(padding, 2))}


def _max_pool_form(graph: "Graph", op: ops.MaxPool, input: str) -> str:
    graph.keep_scale_of(op.input)  # or the runtime does not pool in integers
    return graph.node("MaxPool", input, **graph.geometry(op))


def _average(call: Call) -> Matches:
    if call.is_unary(nn.AdaptiveAvgPool2d, F.adaptive_avg_pool2d):
        if _pair(call.options("output_size")["output_size"]) == (1, 1):
            yield {}
    elif call.is_unary(torch.mean, "mean"):
        given = call.options("dim", "keepdim")
        axes = given["dim"] if isinstance(given.get("dim"), list | tuple) else ()
        if sorted(axis % 4 for axis in axes) == [2, 3] and given.keys() <= {"dim", "keepdim"}:
            yield {"flatten": not given.get("keepdim")}


def _binary(*targets: Any) -> Matcher:
    """For an operation whose two operands may change places."""

    def match(call: Call) -> Matches:
        if call.is_to(*targets) and not call.node.kwargs:
            for input, other in itertools.permutations(map(call.value, call.node.args)):
                if other is not None:
                    yield {"input": input, "other": other}

    return match


def _concatenate(call: Call) -> Matches:
    """Halving the list keeps down how often each map is copied."""

    def halves(parts: Any) -> dict[str, Any]:
        first, second = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return {"input": joined(first), "other": joined(second)}

    def joined(parts: Any) -> int | None:
        return call.emit(ops.Concatenate(**halves(parts))) if parts[1:] else call.value(parts[0])

    parts = _parts(call)
    ranks = {len(call.shape(part) or ()) for part in parts}
    if len(parts) > 1 and call.options("dim").get("dim") == 1 and ranks in ({1}, {3}):
        yield halves(parts)


def _parts(call: Call) -> Any:
    parts = call.node.args[0] if call.is_to(*_CONCATENATIONS) else None
    return parts if isinstance(parts, list | tuple) else []


def _resize(mode: str, coordinates: str, rounding: str = "floor") -> Entry:
    """To the size of another map, to a fixed size, or by whole factors.

    `mode` is PyTorch's. `coordinates` and their `rounding` are in ONNX's words.
    """

    def match(call: Call) -> Matches:
        if call.is_to(resize_like):
            given = call.options("other", "mode", "align_corners")
        elif call.is_unary(F.interpolate, *_UPSAMPLES):
            given = call.options("size", "scale_factor", "mode", "align_corners")
        else:
            return
        kind = given.get("mode", "nearest"), bool(given.get("align_corners"))
        if kind != (mode, coordinates == "align_corners") or given.get("antialias"):
            return
        sizes = _pair(given.get("size") or given.get("scale_factor"))
        if "other" in given:
            yield {"other": call.value(given["other"])}
        elif len(sizes) == 2 and all(isinstance(n, int | float) and n == n // 1 > 0 for n in sizes):
            is_fixed = given.get("size")
            yield (
                {"factor": (0, 0), "extra": _whole(sizes)}
                if is_fixed
                else {"factor": _whole(sizes)}
            )

    def form(graph: "Graph", op: ops.Resize, input: str, other: str = "") -> str:
        batch, size = graph.node("Shape", input, end=1), np.array(graph.shape[1:], np.int64)
        sizes = graph.node("Concat", batch, size, axis=0)
        return graph.node("Resize", input, "", "", sizes, **attributes)

    attributes = {
        "mode": "linear" if mode == "bilinear" else "nearest",
        "coordinate_transformation_mode": coordinates,
        "nearest_mode": rounding,
    }
    return Entry(match, form)


def _activation(*targets: Any) -> Matcher:
    def match(call: Call) -> Matches:
        if call.is_unary(*targets):
            yield {}

    return match


def _times_input(form: Form) -> Form:
    return lambda graph, op, input: graph.node("Mul", input, form(graph, op, input))


_SIGMOID, _HARD_SIGMOID = _node("Sigmoid"), _node("HardSigmoid", alpha=1 / 6)


def _gelu(approximate: str) -> Matcher:
    def match(call: Call) -> Matches:
        is_gelu = call.is_unary(nn.GELU, F.gelu)
        if is_gelu and call.options().get("approximate", "none") == approximate:
            yield {}

    return match


def _gelu_form(graph: "Graph", op: Op, x: str) -> str:
    """ONNX has a Gelu only from opset 20."""
    erf = graph.node("Erf", graph.node("Div", x, np.float32(2**0.5)))
    twice = graph.node("Mul", x, graph.node("Add", erf, np.float32(1)))
    return graph.node("Mul", twice, np.float32(0.5))


def _gelu_tanh_form(graph: "Graph", op: Op, x: str) -> str:
    cube = graph.node("Mul", x, graph.node("Mul", x, x))
    inner = graph.node("Add", x, graph.node("Mul", cube, np.float32(0.044715)))
    gate = graph.node("Sigmoid", graph.node("Mul", inner, np.float32((8 / np.pi) ** 0.5)))
    return graph.node("Mul", x, gate)


def _reshape(call: Call) -> Matches:
    if call.is_to(reshape_by):
        sizes: Any = call.node.args[1]
        yield {
            "sizes": [[f if type(f) is int else (call.value(f[0]), f[1]) for f in s] for s in sizes]
        }


def flatten(call: Call) -> Matches:
    if call.is_unary(nn.Flatten, torch.flatten, "flatten"):
        given = call.options("start_dim", "end_dim")
        yield {"axes": (given.get("start_dim", 0), given.get("end_dim", -1))}


def _reshaped(graph: "Graph", op: Op, input: str) -> str:
    return graph.node("Reshape", input, np.array(graph.shape, np.int64))


def _permute(call: Call) -> Matches:
    if call.is_unary(torch.permute, "permute"):
        axes = call.options("dims").get("dims")
        yield {"axes": axes if isinstance(axes, list | tuple) else call.node.args[1:]}


def _swap(call: Call) -> Matches:
    if call.is_unary(torch.transpose, "transpose"):
        given = call.options("dim0", "dim1")
        yield {"axes": (given["dim0"], given["dim1"])}


def _transposed(graph: "Graph", op: ops.Permute | ops.Swap, input: str) -> str:
    """The order of the axes shows in an array whose axis n has the length n."""
    probe = np.empty(range(len(graph.shape)))
    return graph.node("Transpose", input, perm=op.apply([probe], np.shape).shape)


def _join(call: Call) -> Matches:
    given = call.options("dim")
    if _parts(call) and type(axis := given.get("dim", given.get("axis", 0))) is int:
        yield {"inputs": [*map(call.value, _parts(call))], "axes": [axis]}


def _join_form(graph: "Graph", op: ops.Join, *inputs: str) -> str:
    return graph.node("Concat", *inputs, axis=op.axes[0])


TABLE: dict[type[Op], Entry] = {  # the first that matches a call stands for it
    ops.Conv: Entry(_conv, _layer),
    ops.Linear: Entry(_linear, _layer),
    ops.ConvTranspose: Entry(_conv_transpose, _layer),
    ops.MaxPool: Entry(_max_pool, _max_pool_form),
    ops.Average: Entry(_average, _node("GlobalAveragePool")),
    ops.Gate: Entry(_binary(operator.mul, torch.mul), _node("Mul")),
    ops.Add: Entry(_binary(operator.add, torch.add), _node("Add")),
    ops.Concatenate: Entry(_concatenate, _node("Concat", axis=1)),
    ops.Nearest: _resize("nearest", "asymmetric"),
    ops.NearestExact: _resize("nearest-exact", "half_pixel", "round_prefer_ceil"),
    ops.Bilinear: _resize("bilinear", "half_pixel"),
    ops.BilinearAligned: _resize("bilinear", "align_corners"),
    ops.Hardsigmoid: Entry(_activation(nn.Hardsigmoid, F.hardsigmoid), _HARD_SIGMOID),
    ops.Hardswish: Entry(_activation(nn.Hardswish, F.hardswish), _times_input(_HARD_SIGMOID)),
    ops.Sigmoid: Entry(_activation(nn.Sigmoid, torch.sigmoid, "sigmoid"), _SIGMOID),
    ops.SiLU: Entry(_activation(nn.SiLU, F.silu), _times_input(_SIGMOID)),
    ops.GELU: Entry(_gelu("none"), _gelu_form),
    ops.GELUTanh: Entry(_gelu("tanh"), _gelu_tanh_form),
    ops.Identity: Entry(_identity, _layer),
    ops.Reshape: Entry(_reshape, _reshaped),
    ops.Flatten: Entry(flatten, _reshaped),
    ops.Permute: Entry(_permute, _transposed),
    ops.Swap: Entry(_swap, _transposed),
    ops.Join: Entry(_join, _join_form),
}
