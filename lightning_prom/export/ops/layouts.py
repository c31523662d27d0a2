"""Rearranging what the network returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lightning_prom.export.lowering.followers import Matches, flattened_axes
from lightning_prom.export.lowering.lengths import reshape_by
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.lowering.views import View
from lightning_prom.export.ops.entry import Entry, reshaped
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

from lightning_prom.export.ops.maps import parts_of


def _reshape(call: Call) -> Matches:
    def factor(given: Any) -> Any:
        if isinstance(given, int):
            return given
        tensor, axis = given
        is_batch = isinstance(tensor, View) and tensor.axes[axis] == "n"
        return (tensor.value, 0) if is_batch else (call.values.as_in_pytorch(tensor), axis)

    if call.is_to(reshape_by):
        yield {"sizes": [[*map(factor, size)] for size in call.args[1]]}


def _flatten(call: Call) -> Matches:
    if axes := flattened_axes(call):
        yield {"axes": axes}


def _permute(call: Call) -> Matches:
    if call.is_unary(torch.permute, "permute"):
        axes = call.options("dims").get("dims")
        yield {"axes": axes if isinstance(axes, list | tuple) else call.args[1:]}


def _swap(call: Call) -> Matches:
    if call.is_unary(torch.transpose, "transpose"):
        given = call.options("dim0", "dim1")
        yield {"axes": (given["dim0"], given["dim1"])}


def _transposed(graph: "Graph", op: ops.Permute | ops.Swap, input: str) -> str:
    """The order of the axes shows in an array whose axis n has the length n."""
    probe = np.empty(range(len(graph.shape)))
    return graph.node("Transpose", input, perm=op.apply([probe], np.shape).shape)


def _join(call: Call) -> Matches:
    parts, dim = parts_of(call)
    yield {"inputs": parts, "axes": [dim]}


def _join_form(graph: "Graph", op: ops.Join, *inputs: str) -> str:
    return graph.node("Concat", *inputs, axis=op.axes[0])


LAYOUTS: dict[type[Op], Entry] = {
    ops.Reshape: Entry(_reshape, reshaped),
    ops.Flatten: Entry(_flatten, reshaped),
    ops.Permute: Entry(_permute, _transposed),
    ops.Swap: Entry(_swap, _transposed),
    ops.Join: Entry(_join, _join_form),
}
