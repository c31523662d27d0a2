"""Pooling."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from lightning_prom.export.lowering.followers import Matches
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.lowering.views import Unsupported, View
from lightning_prom.export.ops.entry import Entry, integers, node, per_axis, reduction
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op, as_map

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

_MAX_POOLS = (nn.MaxPool1d, nn.MaxPool2d, F.max_pool1d, F.max_pool2d)
_AVERAGE_POOLS = (nn.AvgPool1d, nn.AvgPool2d, F.avg_pool1d, F.avg_pool2d)
_ADAPTIVE_MAXIMA = (
    nn.AdaptiveMaxPool1d,
    nn.AdaptiveMaxPool2d,
    F.adaptive_max_pool1d,
    F.adaptive_max_pool2d,
)
_ADAPTIVE_AVERAGES = (
    nn.AdaptiveAvgPool1d,
    nn.AdaptiveAvgPool2d,
    F.adaptive_avg_pool1d,
    F.adaptive_avg_pool2d,
)


def _map_for(call: Call) -> View:
    """A pool in one dimension would take a map's rows for channels, and the other way round."""
    view = call.values.channels_first(call.input)
    name = type(call.module).__name__ if call.module else call.name
    if view.ndim != (3 if name.endswith("1d") else 4) or call.options().get("return_indices"):
        raise Unsupported
    return view


def _window(call: Call, given: dict[str, Any]) -> dict[str, Any]:
    view = _map_for(call)
    size, padding = per_axis(given["kernel_size"], view), per_axis(given.get("padding", 0), view, 0)
    stride = per_axis(given["stride"], view) if given.get("stride") else size
    ends, ceil = (padding[0], padding[0], padding[1], padding[1]), bool(given.get("ceil_mode"))
    return {"input": view, "size": size, "stride": stride, "padding": ends, "ceil": ceil}


def _max_pool(call: Call) -> Matches:
    given = call.options("kernel_size", "stride", "padding", "dilation", "ceil_mode")
    if call.is_unary(*_MAX_POOLS) and np.all(np.equal(given.get("dilation", 1), 1)):
        yield _window(call, given)


def _average_pool(call: Call) -> Matches:
    names = "kernel_size", "stride", "padding", "ceil_mode", "count_include_pad", "divisor_override"
    given = call.options(*names)
    if call.is_unary(*_AVERAGE_POOLS) and given.get("divisor_override") is None:
        fields = _window(call, given)
        if not ops.AveragePool(**fields).is_too_slow:  # which a file would refuse
            yield fields | {"counts_padding": bool(given.get("count_include_pad", True))}


def _geometry(graph: "Graph", op: Any) -> dict[str, Any]:
    """More padding stands for `ceil`, since runtimes disagree on ONNX's ceil_mode."""
    options, lengths = graph.geometry(op), graph.shape_of(op.input)[2:]
    for axis, (window, length) in enumerate(zip(op.windows, lengths, strict=True)):
        reach = (graph.shape[2 + axis] - 1) * window.stride + window.size
        options["pads"][2 + axis] += max(reach - window.padded(length), 0)
    del options["dilations"]
    return options


def _max_pool_form(graph: "Graph", op: ops.MaxPool, input: str) -> str:
    graph.keep_scale_of(op.input)  # or the runtime does not pool in integers
    return graph.node("MaxPool", input, **_geometry(graph, op))


def _average_pool_form(graph: "Graph", op: ops.AveragePool, input: str) -> str:
    options, counts = _geometry(graph, op), op.counts_padding
    if counts and op.ceil and any(op.padding):  # only a part of the padding counts
        top, bottom, left, right = map(int, op.padding)
        input = graph.node("Pad", input, integers([0, 0, top, left, 0, 0, bottom, right]))
        options["pads"] = np.subtract(options["pads"], [top, left, bottom, right]).tolist()
    return graph.node(
        "AveragePool", input, count_include_pad=int(counts and not op.ceil), **options
    )


def _adaptive(call: Call, adaptive: Any, windowed: Any, reductions: Any) -> Matches:
    """In any of the three ways to write it. A side of 0 stays as it is."""
    if call.is_unary(*adaptive):
        view, size = _map_for(call), call.options("output_size")["output_size"]
        sides = [side or 0 for side in size] if isinstance(size, list | tuple) else size
        yield {"input": view, "sides": per_axis(sides, view)}
    elif call.is_to(*windowed):
        view, given = _map_for(call), call.options("kernel_size", "stride", "padding", "dilation")
        is_whole = np.atleast_1d(given["kernel_size"]).tolist() == [*view.shape[2:]]
        is_plain = not np.any(given.get("padding", 0)) and given.get("dilation", 1) == 1
        if is_whole and is_plain and not call.is_unary(*windowed) and len(call.args) < 5:
            yield {"input": view, "sides": (1, 1)}
    else:
        view, names, form = reduction(call, *reductions)
        lengths = zip("hw", as_map(view.stored)[1:], strict=True)
        sides = tuple(int(name in names or length == 1) for name, length in lengths)
        if "c" not in names:
            yield {"input": view, "form": form, "sides": sides}


def _adaptive_average(call: Call) -> Matches:
    return _adaptive(call, _ADAPTIVE_AVERAGES, _AVERAGE_POOLS, (torch.mean, "mean"))


def _average(call: Call) -> Matches:
    for fields in _adaptive_average(call):
        if fields.pop("sides") == (1, 1):
            yield fields | {"flatten": "form" in fields and fields["form"].axes == ("n", "c")}


def _adaptive_max(call: Call) -> Matches:
    matches = _adaptive(call, _ADAPTIVE_MAXIMA, _MAX_POOLS, (torch.amax, "amax"))
    return (fields for fields in matches if max(fields["sides"]) <= 1)


def _adaptive_average_form(graph: "Graph", op: ops.AdaptiveAverage, input: str) -> str:
    """Windows of unequal sizes are a matrix for each axis."""
    old, new = graph.shape_of(op.input)[2:], graph.shape[2:]
    if not np.mod(old, new).any():
        size = np.floor_divide(old, new).tolist()
        return graph.node("AveragePool", input, kernel_shape=size, strides=size)
    rows, columns = (
        F.adaptive_avg_pool1d(torch.eye(length), places).numpy()
        for length, places in zip(old, new, strict=True)
    )
    return graph.node("MatMul", rows.T.copy(), graph.node("MatMul", input, columns))


def _adaptive_max_form(graph: "Graph", op: ops.AdaptiveMax, input: str) -> str:
    size = np.floor_divide(graph.shape_of(op.input)[2:], graph.shape[2:]).tolist()
    return graph.node("MaxPool", input, kernel_shape=size)


POOLS: dict[type[Op], Entry] = {
    ops.MaxPool: Entry(_max_pool, _max_pool_form),
    ops.AveragePool: Entry(_average_pool, _average_pool_form),
    ops.Average: Entry(_average, node("GlobalAveragePool")),
    ops.AdaptiveAverage: Entry(_adaptive_average, _adaptive_average_form),
    ops.AdaptiveMax: Entry(_adaptive_max, _adaptive_max_form),
}
