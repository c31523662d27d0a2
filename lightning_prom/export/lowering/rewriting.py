"""Rewrites a network so that the kernels run all that they can, and PyTorch the rest.

Each unbroken run of operators becomes one Program. For the paper's networks that is everything. A
quantized layer that is left over, for example inside a module that cannot be traced, gets a Program
of its own.
"""

import contextlib
import itertools
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from lightning_prom.errors import PROMError
from lightning_prom.export.lowering.fusion import Fuser
from lightning_prom.export.lowering.lengths import reshape_by
from lightning_prom.export.lowering.tracing import Traced, trace
from lightning_prom.export.lowering.values import tensors_in
from lightning_prom.export.ops.layers import conv_fields
from lightning_prom.layers import CONVS, QuantLayer, QuantLinear
from lightning_prom.runtime import ops
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.op_types import Kernel, Shape
from lightning_prom.runtime.program import Program


def lower(
    network: nn.Module, backend: Backend, input_shape: Shape | None = None, whole: bool = False
) -> tuple[nn.Module, tuple[str, ...]]:
    """The network rewritten in place, and the names of its parts that are left to PyTorch."""
    traced = trace(network, whole=whole)
    fused = Fuser(traced, input_shape)
    left = _left_to_pytorch(traced, fused)
    in_pytorch = []
    for node in (node for node in traced.graph.nodes if node in left):
        if node in traced.called:
            modules = traced.called[node].modules()
            in_pytorch += [traced.names[m] for m in modules if not _run_alone(m, traced, backend)]
        elif node.op.startswith("call"):
            in_pytorch.append(node.name)
    graph = _Rewriter(traced, fused, left, backend).graph
    return fx.GraphModule(traced.root, graph), tuple(dict.fromkeys(in_pytorch))


def _left_to_pytorch(traced: Traced, fused: Fuser) -> set[fx.Node]:
    """The nodes without an operator, and the views, lengths and constants that those read."""
    left: set[fx.Node] = set()
    for node in reversed(traced.graph.nodes):
        is_read = node in fused.needless and not left.isdisjoint(node.users)
        if is_read or fused.parts.get(node) is None:
            left.add(node)
    return left


class _Rewriter:
    """Copies a graph, with one call of a Program for each run of nodes that are not `left`."""

    def __init__(self, traced: Traced, fused: Fuser, left: set[fx.Node], backend: Backend) -> None:
        self.graph, self._root, self._fused = fx.Graph(), traced.root, fused
        self._copies: dict[fx.Node, fx.Node] = {}
        self._tensors: dict[int, fx.Node] = {}  # by their values
        groups = itertools.groupby([*traced.graph.nodes], left.__contains__)
        runs = [(is_left, [*nodes]) for is_left, nodes in groups]
        last_runs: dict[int, int] = {}  # that read each value
        for number, (is_left, nodes) in enumerate(runs):
            if is_left:
                sources = {source for node in nodes for source in node.all_input_nodes} - left
                read = [fused.results[source].value for source in sources]
            else:
                read = [value for op in self._ops_of(nodes).values() for value in op.operands]
            last_runs |= dict.fromkeys(read, number)
        for number, (is_left, nodes) in enumerate(runs):
            if is_left:
                self._copy(nodes)
            elif kernels := self._ops_of(nodes):
                self._call(kernels, [v for v in kernels if last_runs.get(v, 0) > number], backend)

    def _ops_of(self, nodes: list[fx.Node]) -> dict[int, Kernel]:
        return {v: self._fused.ops[v] for node in nodes for v in self._fused.parts[node] or ()}

    def _copy(self, nodes: list[fx.Node]) -> None:
        for node in nodes:
            self._copies[node] = self.graph.node_copy(node, self._tensor)
            if node in self._fused.results and node not in self._fused.needless:
                self._tensors[self._fused.results[node].value] = self._copies[node]

    def _tensor(self, node: fx.Node) -> fx.Node:
        """The result of a node of the old graph, in the shape that it has in PyTorch."""
        if node not in self._copies:
            view = self._fused.results[node]
            self._copies[node] = self.graph.call_function(
                _arranged, (self._tensors[view.value], *view.layout())
            )
        return self._copies[node]

    def _call(self, kernels: dict[int, Kernel], outputs: list[int], backend: Backend) -> None:
        operands = (value for op in kernels.values() for value in op.operands)
        inputs = [*dict.fromkeys(value for value in operands if value not in kernels)]
        name = f"program_{min(kernels)}"
        self._root.add_module(name, TensorProgram(kernels, inputs, outputs, backend))
        results = self.graph.call_module(name, tuple(self._tensors[value] for value in inputs))
        for index, value in enumerate(outputs):
            self._tensors[value] = self.graph.call_function(operator.getitem, (results, index))


def _arranged(value: Tensor, sizes: Sequence[Sequence[Any]], order: Sequence[int]) -> Tensor:
    """As View.layout says."""
    factors = [[(value, *f) if isinstance(f, tuple) else f for f in size] for size in sizes]
    return reshape_by(value, factors).permute(*order).contiguous()


class TensorProgram(nn.Module):
    """A Program as a module, which can take the place of nodes in a traced graph."""

    def __init__(
        self,
        ops: Mapping[Any, Kernel],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        backend: Backend,
    ) -> None:
        super().__init__()
        self.program = Program(ops, inputs, outputs, backend)

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        arrays = (tensor.numpy(force=True) for tensor in inputs)
        return [torch.from_numpy(output) for output in self.program(*arrays)]


def _run_alone(module: nn.Module, traced: Traced, backend: Backend) -> bool:
    """Gives a quantized layer a Program of its own, if a kernel can run it."""
    fields = {} if type(module) is QuantLinear else conv_fields(module)
    with contextlib.suppress(PROMError):
        if isinstance(module, QuantLayer) and fields is not None:
            op = ops.Conv(name=traced.names[module], input=0, layer="", **fields)
            vars(module).setdefault("forward", _LoneLayer(module, op, backend))
            return True
    return False


class _LoneLayer:
    """The `forward` of a quantized layer that is on its own. It takes what the layer takes."""

    def __init__(self, layer: QuantLayer, op: ops.Conv, backend: Backend) -> None:
        def as_convolution(name: str) -> Any:
            is_matrix = name == "codes" and isinstance(layer, nn.Linear)
            return tensors(name)[:, :, None, None] if is_matrix else tensors(name)

        tensors = tensors_in({"": layer})
        op.bind(as_convolution)
        self.layer = layer
        self.program = TensorProgram({1: op}, [0], [1], backend)

    def __call__(self, input: Tensor) -> Tensor:
        layer = self.layer
        if input.ndim == layer._image_dims:
            return self(input[None])[0]
        input = layer.equalized(input)
        if isinstance(layer, CONVS):
            if layer.padding_mode != "zeros":  # these repeat values, so the scale stays the same
                input = F.pad(input, layer._reversed_padding_repeated_twice, layer.padding_mode)
            [output] = self.program(input)
            return output if input.ndim == 4 else output[:, :, 0]
        # To the kernels, a linear layer's rows are the pixels of an image.
        pixels = input.reshape(len(input), -1, 1, input.shape[-1]).movedim(-1, 1)
        return self.program(pixels)[0].movedim(1, -1).reshape(*input.shape[:-1], -1).contiguous()
