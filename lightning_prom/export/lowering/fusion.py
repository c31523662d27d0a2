"""Turns the nodes of a traced graph into operators, each of which takes in what follows it.

The nodes of one operator are neighbours in the graph, and each is the only user of the one before.
So nothing is reordered, and operations that work in place keep their meaning.
"""

import contextlib
import operator
from dataclasses import replace
from typing import Any

import torch
from torch import fx, nn

from lightning_prom.export.lowering.evaluation import evaluated
from lightning_prom.export.lowering.followers import FOLLOWERS
from lightning_prom.export.lowering.lengths import reshape_by
from lightning_prom.export.lowering.nodes import CONCATENATIONS, Call, calls, leaves_of
from lightning_prom.export.lowering.tracing import Traced, fields_of
from lightning_prom.export.lowering.values import Values
from lightning_prom.export.lowering.views import Foreign, Shaped, Unsupported, View
from lightning_prom.export.ops import TABLE
from lightning_prom.runtime import ops
from lightning_prom.runtime.fields import IMAGE, stored_fields
from lightning_prom.runtime.op_types import Kernel, Layer, Layout, Shape

_LAYOUTS = (reshape_by, torch.flatten, torch.permute, torch.transpose, *CONCATENATIONS)
_LAYOUT_METHODS = ("flatten", "permute", "transpose")


class Fuser:
    """The operators of a network. Layout operators are matched only `for_file`.

    Of `input_shape`, only the channels and the rank count. Without it, a convolution tells them.

    Attributes:
        values: Has the operators.
        results: What each node gives. A Foreign that is left to PyTorch counts down from -1.
        parts: In order, each node, with the numbers of the operators that stand for it. Of several
            nodes that became one operator, the first has them. One that is left has None.
        needless: The nodes that no operator stands for, since they compute nothing.
    """

    def __init__(
        self, traced: Traced, input_shape: Shape | None = None, for_file: bool = False
    ) -> None:
        self._traced, self._for_file = traced, for_file
        self.values = Values({path: module for module, path in traced.paths.items()})
        self.results: dict[fx.Node, Any] = {}
        self.parts: dict[fx.Node, range | None] = {}
        self.needless: set[fx.Node] = set()
        self._places = {node: place for place, node in enumerate(traced.graph.nodes)}
        self._last_reads: dict[int, int] = {}  # of each value, through any view
        self._at_the_end = _last_layouts(traced)
        if input_shape:
            self.values.given(IMAGE, input_shape)
        for node in traced.graph.nodes:
            if node.op == "placeholder":
                self._record(node, Foreign(IMAGE))
            elif node.op != "output" and node not in self.parts:
                self._take(node)

    @property
    def ops(self) -> dict[int, Any]:
        return self.values.ops

    def _take(self, node: fx.Node) -> None:
        self.values.name, first = self._traced.name_of(node), len(self.ops) + 1
        if node.op == "get_attr":
            return self._skip(node, operator.attrgetter(str(node.target))(self._traced.root))
        call = self._call(node)
        if call.args and not self._changes_a_shared_value(call):
            with contextlib.suppress(Unsupported):
                if node not in self._at_the_end or calls(node, *CONCATENATIONS):
                    return self._skip(node, evaluated(call))
            for kind, entry in TABLE.items():
                with self.values.attempt():
                    for fields in entry.match(call) if self._allows(kind, call) else ():
                        nodes = self._emit(kind, fields, node)
                        self.parts |= dict.fromkeys(nodes, range(0))
                        self.parts[node] = range(first, len(self.ops) + 1)
                        return None
                    raise Unsupported
        self.parts[node] = None
        return self._record(node, Foreign(-len(self.parts)))

    def _allows(self, kind: type, call: Call) -> bool:
        if kind is ops.Concatenate and self._for_file and call.node in self._at_the_end:
            return call.options("dim").get("dim") == 1  # Join takes any other, in any form
        return self._for_file or not issubclass(kind, Layout)

    def _skip(self, node: fx.Node, result: Any) -> None:
        self.parts[node] = range(0)
        self.needless.add(node)
        self._record(node, result)

    def _record(self, node: fx.Node, result: Any) -> None:
        self.results[node] = result
        last = max(map(self._places.__getitem__, node.users), default=0)
        for tensor in leaves_of(result):
            if isinstance(tensor, Shaped | Foreign):
                self._last_reads[tensor.value] = max(self._last_reads.get(tensor.value, 0), last)

    def _changes_a_shared_value(self, call: Call) -> bool:
        """A kernel would leave it as it is, and those who read it later would miss the change."""
        value = getattr(call.input, "value", None)
        return call.is_in_place and self._last_reads.get(value, 0) > self._places[call.node]  # type: ignore[arg-type]

    def _emit(self, kind: Any, fields: dict[str, Any], node: fx.Node) -> list[fx.Node]:
        """Adds the operator, and returns the nodes that it stands for."""
        if issubclass(kind, Layout):
            inputs = fields.pop("inputs", None) or [self._call(node).input]
            op = kind(inputs=[*map(self.values.as_in_pytorch, inputs)], **fields)
            self._record(node, Foreign(self.values.emit(op)))
            return [node]
        form, scale, is_bare = (fields.pop(key, None) for key in ("form", "scale", "is_bare"))
        op = kind(**_with_numbers(fields))
        shape = self.values.shape_after(op)
        form = form.holding(0, shape) if form else View.plain(0, shape, fields["input"].ndim)
        if scale:
            op = ops.Scale(input=self.values.emit(op), channels=shape[0], **scale)
            self.values.shape_after(op)
        op, form, nodes = self._extended(op, form, node, [] if is_bare else [node])
        self._record(nodes[-1], self.values.then(form, op))
        return nodes

    def _extended(
        self, op: Kernel, form: View, node: fx.Node, nodes: list[fx.Node]
    ) -> tuple[Kernel, View, list[fx.Node]]:
        if isinstance(op, Layer) and not op.is_linear:  # a follower would come before its ceiling
            return op, form, nodes
        for key, match in FOLLOWERS.items():
            follower = nodes[-1].next if nodes else node
            if key not in stored_fields(op) or (nodes and [*nodes[-1].users] != [follower]):
                continue
            with self.values.attempt():
                for fields in match(self._call(follower, *nodes[-1:]), form):
                    longer_form = fields.pop("form", form)
                    self.values.shape_after(longer := replace(op, **_with_numbers(fields)))
                    if not self.values.fits(longer):
                        raise Unsupported
                    op, form, nodes = longer, longer_form, [*nodes, follower]
        if not nodes:
            raise Unsupported
        return op, form, nodes

    def _call(self, node: fx.Node, pending: fx.Node | None = None) -> Call:
        """An argument that is `pending` has no value yet, and stays a node."""

        def result(source: fx.Node) -> Any:
            return source if source is pending else self.values.known(self.results[source])

        args, kwargs = fx.map_arg((node.args, node.kwargs), result)
        module = self._traced.plain.get(node)
        path = self._traced.paths.get(module, "")
        return Call(node, module, path, args, dict(kwargs), self.values, self._for_file)


def _with_numbers(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: item.value if isinstance(item, View) else item for key, item in fields.items()}


def _last_layouts(traced: Traced) -> set[fx.Node]:
    """The nodes that only rearrange what the network returns, which NumPy does in any way."""
    found: set[fx.Node] = set()
    for node in reversed(traced.graph.nodes):
        is_layout = calls(node, *_LAYOUTS, *_LAYOUT_METHODS)
        is_layout |= type(traced.plain.get(node)) is nn.Flatten
        if node.op == "output" or fields_of(node) or (is_layout and found.issuperset(node.users)):
            found.add(node)
    return found
