"""Turns the nodes of a traced graph into operators, each of which takes in what follows it.

The nodes of one operator are neighbours in the graph, and each is the only user of the one before.
So nothing is reordered, and operations that work in place keep their meaning.

A program takes images of any size. The shape rules are therefore applied to an image so large that
no map shrinks to one pixel unless it does at every size. Each value that PyTorch makes gets another
such size, so two maps have equal shapes here only if they are meant to.
"""

import contextlib
import functools
import operator
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import fx, nn

from lightning_prom.errors import PROMError
from lightning_prom.export.lowering.lengths import reshape_by
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.lowering.tracing import Traced
from lightning_prom.export.ops import TABLE, Matches, flatten
from lightning_prom.layers import PReLU, QuantLayer
from lightning_prom.runtime import ops
from lightning_prom.runtime.fields import IMAGE, stored_fields
from lightning_prom.runtime.op_types import Kernel, Layer, Layout, Op, Shape, Tensors, tensor_name


class Fuser:
    """The operators of a network. Layout operators are matched only `with_layouts`.

    Attributes:
        ops: By the number of the value that each makes, from 1 up.
        values: The number of each node's value. What is left to PyTorch counts down from -1.
        parts: In order, each node, with the numbers of the operators that stand for it. Of several
            nodes that became one operator, the first has them. One that is left has None.
        shapes: Of the values that a kernel can read.
    """

    def __init__(self, traced: Traced, with_layouts: bool = False) -> None:
        self._traced, self._with_layouts = traced, with_layouts
        self._tensors = tensors_in({path: module for module, path in traced.paths.items()})
        self.ops: dict[int, Op] = {}
        self.values: dict[fx.Node, int] = {}
        self.parts: dict[fx.Node, range | None] = {}
        self.shapes: dict[Any, Shape] = {}
        for node in traced.graph.nodes:
            if node.op == "placeholder":
                self.values[node] = IMAGE
            elif node.op != "output" and node not in self.values:
                self._take(node)

    def _take(self, node: fx.Node) -> None:
        first = len(self.ops) + 1
        op, nodes = next(self._chains(node), (None, []))
        if op is None:
            self.values[node], self.parts[node] = -len(self.values), None
            return
        self.values |= dict.fromkeys(nodes, self._emit(op))
        self.parts |= dict.fromkeys(nodes, range(0)) | {node: range(first, len(self.ops) + 1)}

    def _chains(self, node: fx.Node) -> Iterator[tuple[Op, list[fx.Node]]]:
        """Each operator that can stand for the node, with all the nodes that it stands for."""
        call = self._call(node)
        if not node.args or _changes_a_shared_value(call):
            return
        input, name = call.value(node.args[0]), self._traced.name_of(node)
        for kind, entry in TABLE.items():
            for fields in entry.match(call):
                if issubclass(kind, Layout) and self._with_layouts:
                    yield kind(**{"name": name, "inputs": [input], **fields}), [node]
                elif issubclass(kind, Kernel):
                    op = kind(**{"name": name, "input": input, **fields})
                    if self._shape(op) and (chain := self._extended(op, node))[1]:
                        yield chain

    def _extended(self, op: Kernel, node: fx.Node) -> tuple[Kernel, list[fx.Node]]:
        nodes = [] if isinstance(op, ops.Identity) else [node]
        for key, match in _FOLLOWERS.items():
            follower = nodes[-1].next if nodes else node
            if key not in stored_fields(op) or (nodes and [*nodes[-1].users] != [follower]):
                continue
            for fields in match(self._call(follower)):
                if self._shape(longer := replace(op, **fields)) and self._fits(longer):
                    op, nodes = longer, [*nodes, follower]
        return op, nodes

    def _shape(self, op: Kernel) -> Shape | None:
        """Binds the operator. None unless a kernel can run it."""
        with contextlib.suppress(PROMError):
            op.bind(self._tensors)
            if len(shapes := self._operand_shapes(op)) == len({*op.operands}):
                return op.result_shape(shapes)
        return None

    def _operand_shapes(self, op: Kernel) -> dict[Any, Shape]:
        shapes = {value: self.shapes[value] for value in op.operands if value in self.shapes}
        # Only a convolution is worth a trip out of PyTorch, and tells the shape of its input.
        if isinstance(op, ops.Conv | ops.ConvTranspose) and isinstance(op.input, int):
            shapes.setdefault(op.input, (op.inputs, *2 * [_side(op.input)]))
        return shapes

    def _fits(self, op: Kernel) -> bool:
        shapes = self._operand_shapes(op)
        return op.other is None or op.fits(shapes[op.input], shapes[op.other])

    def _emit(self, op: Op) -> int:
        self.ops[value := len(self.ops) + 1] = op
        if isinstance(op, Kernel):
            shapes = self._operand_shapes(op)
            channels, *sides = op.result_shape(shapes)
            self.shapes[value] = channels, *(sides if self._fits(op) else 2 * [_side(value)])
            if isinstance(op, Layer) and op.input == IMAGE:
                self.shapes[IMAGE] = shapes[IMAGE]
        return value

    def _call(self, node: fx.Node) -> Call:
        def value(argument: Any) -> int | None:
            return self.values.get(argument) if isinstance(argument, fx.Node) else None

        module = self._traced.plain.get(node)
        path = self._traced.paths.get(module, "")
        return Call(node, module, path, value, lambda a: self.shapes.get(value(a)), self._emit)


def _side(value: int) -> int:
    """Far enough from any other value's that no stride or whole factor leads to it."""
    return (2**20 + value) * 2**20


def _changes_a_shared_value(call: Call) -> bool:
    """A kernel would leave it as it is, and its other users would miss the change."""
    is_in_place = call.options().get("inplace") and not call.is_to(PReLU)
    return bool(is_in_place) and any(len(node.users) > 1 for node in call.node.all_input_nodes)


def _norm(call: Call) -> Matches:
    norm = call.module
    is_norm = call.is_to(nn.BatchNorm2d, nn.SyncBatchNorm)
    if is_norm and norm.running_var is not None and not norm.training:  # or it goes by the batch
        yield {"norm": call.path, "epsilon": float(norm.eps)}


def _residual(call: Call) -> Matches:
    """The layer's own result has no number yet."""
    others = [value for value in map(call.value, call.node.args) if value is not None]
    is_sum = call.is_to(operator.add, torch.add) and not call.node.kwargs
    if is_sum and len(call.node.all_input_nodes) == 2 and len(others) == 1:
        yield {"other": others[0]}


def _rectifier(call: Call) -> Matches:
    if call.is_to(PReLU, nn.PReLU):
        yield {"slope": tensor_name(call.path, "weight")}
    elif call.is_to(nn.LeakyReLU):
        yield {"slope": float(call.module.negative_slope)}
    elif call.is_to(nn.ReLU, F.relu, torch.relu, "relu"):
        yield {"slope": 0.0}
    elif call.is_to(nn.ReLU6, F.relu6):
        yield {"slope": 0.0, "ceiling": 6.0}


def _flatten(call: Call) -> Matches:
    args = call.node.args
    is_view = call.is_to(reshape_by) and args[1] == [[(args[0], 0)], [-1]]
    if is_view or {"axes": (1, -1)} in flatten(call):
        yield {"flatten": True}


# What an operator with each key can take in, in the order in which its kernel applies them
_FOLLOWERS = {"norm": _norm, "add": _residual, "slope": _rectifier, "flatten": _flatten}


def tensors_in(modules: Mapping[str, nn.Module]) -> Tensors:
    """Those of a snapshot's modules, under the names that a packed file would give them."""
    quantized = functools.cache(QuantLayer.quantized_weight)

    def tensor(name: str) -> Any:
        path, _, part = name.rpartition(".")
        if part == "codes":
            return quantized(modules[path])[0].to(torch.int8).numpy()
        found = (
            quantized(modules[path])[1].flatten()
            if part == "scale"
            else getattr(modules[path], part)
        )
        return None if found is None else found.numpy(force=True)

    return functools.cache(tensor)
