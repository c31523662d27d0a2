"""The operators that only move numbers within one image.

A slice of the channels, a shuffle or a reshape is a View, and lowering/values.py adds the operator
that it takes when another reads it. Those have no matcher here.
"""

import math
import operator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch.nn.functional as F
from torch import nn

from lightning_prom.export.lowering.followers import Matches
from lightning_prom.export.lowering.lengths import fit_like
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.lowering.views import Unsupported, View, is_all
from lightning_prom.export.ops.entry import Entry, in_its_form, integers, reshaped
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

_PADS = {
    "constant": (nn.ZeroPad1d, nn.ZeroPad2d, nn.ConstantPad1d, nn.ConstantPad2d),
    "reflect": (nn.ReflectionPad1d, nn.ReflectionPad2d),
    "replicate": (nn.ReplicationPad1d, nn.ReplicationPad2d),
    "circular": (nn.CircularPad1d, nn.CircularPad2d),
}


def _on_demand(call: Call) -> Matches:
    return iter(())


def _padding(call: Call) -> tuple[View, list[int], str, float]:
    """The input, the ends from the last axis on, the border, and what fills a constant one."""
    given = call.options("pad", "mode", "value")
    border = next((border for border, kinds in _PADS.items() if call.is_to(*kinds)), None)
    if not border and not call.is_unary(F.pad):
        raise Unsupported
    view, ends = call.values.channels_first(call.input), given["padding" if border else "pad"]
    ends = [*map(int, ends), *[0] * (2 * view.ndim - len(ends))]
    border, fill = border or given.get("mode", "constant"), float(given.get("value") or 0)
    if any(ends[-2:]) or not math.isfinite(fill) or (border != "constant" and min(ends) < 0):
        raise Unsupported
    return view, ends[:-2], border, fill


def _more_channels(call: Call) -> Matches:
    view, (*pixels, before, after), border, fill = _padding(call)
    if not any(pixels) and border == "constant" and not fill and min(before, after) >= 0:
        chosen = [-1] * before + [*range(view.stored[0])] + [-1] * after
        yield {"input": view, "channels": view.stored[0], "chosen": chosen}


def _select_form(graph: "Graph", op: ops.Select, input: str) -> str:
    first, count, rank = op.chosen[0], len(op.chosen), len(graph.shape)
    graph.keep_scale_of(op.input)  # or its numbers would be rounded twice
    if first >= 0 and [*op.chosen] == [*range(first, first + count)]:
        return graph.node("Slice", input, *integers([[first], [first + count], [1]]))
    if min(op.chosen) < 0:  # which then takes the last channel, of zeros
        input = graph.node("Pad", input, integers(np.arange(2 * rank) == rank + 1))
    return graph.node("Gather", input, integers(op.chosen) % (op.channels + 1), axis=1)


def _sliced(call: Call) -> tuple[View, dict[str, Any], list[int]]:
    """Of indexing: the chosen channels, the entries for "h" and "w", and the axes that it drops."""
    view = call.input
    if not call.is_unary(operator.getitem) or not isinstance(view, View):
        raise Unsupported
    entries = view.entries(call.args[1])
    if not all(isinstance(entry, slice | int) for entry in entries):
        raise Unsupported
    pixels = {name: e for name, e in zip(view.axes, entries, strict=True) if name in ("h", "w")}
    rest = [
        slice(None) if name in pixels else e for name, e in zip(view.axes, entries, strict=True)
    ]
    view = call.values.in_place(view.getitem(tuple(rest)))
    dropped = [view.axes.index(name) for name, entry in pixels.items() if isinstance(entry, int)]
    return view, {name: pixels.get(name, slice(None)) for name in "hw"}, dropped


def _pad(call: Call) -> Matches:
    if call.is_to(operator.getitem):
        view, pixels, dropped = _sliced(call)
        parts = pixels.values()
        if not dropped and all(
            (s.start or 0) >= 0 and (s.stop is None or s.stop < 0) for s in parts
        ):
            ends = tuple(end for s in parts for end in (-(s.start or 0), s.stop or 0))
            yield in_its_form(view, ends=ends, stride=tuple(s.step or 1 for s in parts))
        return
    view, (*given, before, after), border, fill = _padding(call)
    if given and not (before or after):
        left, right, top, bottom = (*given, 0, 0)[:4]
        yield {"input": view, "ends": (top, bottom, left, right), "border": border, "fill": fill}


def _fit(call: Call) -> Matches:
    if call.is_to(fit_like):
        view, other = map(call.values.channels_first, call.args[:2])
        axes, halves, rounds_up = call.args[2:]
        if view.ndim == other.ndim == 2 + axes:
            yield {"input": view, "other": other, "halves": halves, "rounds_up": rounds_up}
        return
    view, pixels, dropped = _sliced(call)
    for halves in (0, 2):
        sides = [_count_at_an_end(entry, is_last=halves == 2) for entry in pixels.values()]
        if None not in sides:
            yield {"input": view, "form": view.without(dropped), "sides": sides, "halves": halves}


def _count_at_an_end(entry: slice | int, is_last: bool) -> int | None:
    """How many of the first or of the last pixels it takes, 0 for all, or None for others."""
    if isinstance(entry, int):
        return 1 if entry == -is_last else None
    if is_all(entry) or entry.step not in (None, 1):
        return 0 if is_all(entry) else None
    if is_last:
        return -entry.start if (entry.start or 0) < 0 and entry.stop is None else None
    return entry.stop if not entry.start and (entry.stop or 0) > 0 else None


def _padded(graph: "Graph", input: str, before: Any, stride: Any, fill: float, source: int) -> str:
    """Pads with a constant, and then takes the result's pixels."""
    old, before = integers(graph.shape_of(source)[2:]), integers(before)
    reach = (integers(graph.shape[2:]) - 1) * stride + 1
    pads = integers([0, 0, *before, 0, 0, *(reach - old - before)])
    if pads.max() > 0:
        input = graph.node("Pad", input, pads.clip(0), np.float32(fill))
    if pads.min() == 0 and max(stride) == 1:
        return input
    starts = (-before).clip(0)
    return graph.node("Slice", input, starts, starts + reach, integers([2, 3]), integers(stride))


def _pad_form(graph: "Graph", op: ops.Pad, input: str) -> str:
    if op.border == "constant":
        return _padded(graph, input, op.ends[::2], op.stride, op.fill, op.input)
    top, bottom, left, right = op.ends
    if op.border != "circular":
        mode = {"reflect": "reflect", "replicate": "edge"}[op.border]
        return graph.node("Pad", input, integers([0, 0, top, left, 0, 0, bottom, right]), mode=mode)
    for axis, before in ((2, top), (3, left)):  # ONNX wraps only from opset 19
        pixels = (np.arange(graph.shape[axis]) - before) % graph.shape_of(op.input)[axis]
        input = graph.node("Gather", input, integers(pixels), axis=axis)
    return input


def _fit_form(graph: "Graph", op: ops.Fit, input: str, other: str = "") -> str:
    change = np.subtract(graph.shape[2:], graph.shape_of(op.input)[2:])
    return _padded(graph, input, (op.halves * change + op.rounds_up) // 2, (1, 1), 0, op.input)


def _transpose_form(graph: "Graph", op: ops.Transpose, input: str) -> str:
    return reshaped(graph, op, graph.node("Transpose", input, perm=(0, 2, 3, 1)))


def _constant_form(graph: "Graph", op: ops.Constant, input: str) -> str:
    """With a batch of one, which its reader broadcasts."""
    return graph.node("Identity", op.floats.reshape(1, *op.sizes))


MOVES: dict[type[Op], Entry] = {
    ops.Select: Entry(_more_channels, _select_form),
    ops.Pad: Entry(_pad, _pad_form),
    ops.Fit: Entry(_fit, _fit_form),
    ops.Regroup: Entry(_on_demand, reshaped),
    ops.Transpose: Entry(_on_demand, _transpose_form),
    ops.Constant: Entry(_on_demand, _constant_form),
}
