"""Making one map of two, and resizing."""

import itertools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from lightning_prom.export.lowering.followers import Matches
from lightning_prom.export.lowering.lengths import resize_like
from lightning_prom.export.lowering.nodes import ARITHMETIC, CONCATENATIONS, Call
from lightning_prom.export.lowering.views import Shaped, Unsupported, View
from lightning_prom.export.ops.entry import Entry, Matcher, in_its_form, node, per_axis
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op, as_map

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

from lightning_prom.export.ops.layers import with_constant

_UPSAMPLES = (nn.Upsample, nn.UpsamplingNearest2d, nn.UpsamplingBilinear2d)


def _operands(call: Call, name: str) -> tuple[View, View]:
    if name == "mul" and call.is_unary(operator.pow, torch.pow, "pow") and call.args[1:] == (2,):
        return call.values.alike(call.input, call.input)
    if not call.is_to(*ARITHMETIC[name]) or call.kwargs or len(call.args) != 2:
        raise Unsupported
    if all(isinstance(operand, Shaped) for operand in call.args):
        return call.values.alike(*call.args)
    _, tensor, constant, is_first = with_constant(call)
    view = call.values.channels_first(tensor)
    varies = any(length > 1 for length in constant.shape[2:])
    if len(constant) > 1 or not (varies or (name == "div" and is_first)):
        raise Unsupported  # one number for each channel is a Scale
    sizes = as_map(constant.shape[1:]) if view.ndim > 2 else constant.shape[1:]
    op = ops.Constant(input=view.value, sizes=tuple(sizes), values=call.values.constants(constant))
    other = View.plain(call.values.emit(op), tuple(sizes), view.ndim)
    return call.values.alike(*((other, view) if is_first else (view, other)))


def _arithmetic(name: str) -> Matcher:
    def match(call: Call) -> Matches:
        input, other = _operands(call, name)
        yield in_its_form(input, other=other)

    return match


def _gate(call: Call) -> Matches:
    for input, other in itertools.permutations(_operands(call, "mul")):
        if other.stored[1:] == (1, 1):
            yield in_its_form(input, other=other)


def parts_of(call: Call) -> tuple[Sequence[Any], int]:
    """Of a concatenation: its tensors and its axis."""
    given = call.options("dim")
    dim = given.get("dim", given.get("axis", 0))
    if not call.is_to(*CONCATENATIONS) or not isinstance(call.input, list | tuple):
        raise Unsupported
    if type(dim) is not int:
        raise Unsupported
    return call.input, dim


def _concatenate(call: Call) -> Matches:
    """Halving the list keeps down how often each map is copied."""

    def halves(views: Sequence[View]) -> dict[str, Any]:
        first, second = views[: len(views) // 2], views[len(views) // 2 :]
        return {"input": joined(first), "other": joined(second)}

    def joined(views: Sequence[View]) -> int:
        return call.values.emit(ops.Concatenate(**halves(views))) if views[1:] else views[0].value

    parts, dim = parts_of(call)
    views = call.values.of_one_kind([call.values.along(part, dim) for part in parts])
    if len(views) > 1 and len({view.axes for view in views}) == 1:
        form = views[0].with_channels(dim, sum(view.stored[0] for view in views))
        yield halves(views) | {"form": form}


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
        own = {"linear": "bilinear"}.get(own := given.get("mode", "nearest"), own)
        kind = own, bool(given.get("align_corners"))
        if kind != (mode, coordinates == "align_corners") or given.get("antialias"):
            return
        view, size = call.values.channels_first(call.input), given.get("size")
        if "other" in given:
            yield {"input": view, "other": call.values.channels_first(given["other"])}
        elif view.ndim > 2 and size:
            yield {"input": view, "factor": (0, 0), "extra": per_axis(size, view)}
        elif view.ndim > 2 and all(n == n // 1 > 0 for n in np.ravel(given["scale_factor"])):
            yield {"input": view, "factor": per_axis(given["scale_factor"], view)}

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


MAPS: dict[type[Op], Entry] = {
    ops.Gate: Entry(_gate, node("Mul")),
    ops.Add: Entry(_arithmetic("add"), node("Add")),
    ops.Subtract: Entry(_arithmetic("sub"), node("Sub")),
    ops.Multiply: Entry(_arithmetic("mul"), node("Mul")),
    ops.Divide: Entry(_arithmetic("div"), node("Div")),
    ops.Concatenate: Entry(_concatenate, node("Concat", axis=1)),
    ops.Nearest: _resize("nearest", "asymmetric"),
    ops.NearestExact: _resize("nearest-exact", "half_pixel", "round_prefer_ceil"),
    ops.Bilinear: _resize("bilinear", "half_pixel"),
    ops.BilinearAligned: _resize("bilinear", "align_corners"),
}
