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
from lightning_prom.export.lowering.fusion import Fuser, tensors_in
from lightning_prom.export.lowering.tracing import Traced, trace
from lightning_prom.export.ops import conv_fields
from lightning_prom.layers import QuantLayer, QuantLinear
from lightning_prom.runtime import ops
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.op_types import Kernel
from lightning_prom.runtime.program import Program


def lower(
    network: nn.Module, backend: Backend, whole: bool = False
) -> tuple[nn.Module, tuple[str, ...]]:
    """The network rewritten in place, and the names of its parts that are left to PyTorch."""
    traced = trace(network, whole=whole)
    fused = Fuser(traced)
    runs = itertools.groupby(fused.parts, lambda node: fused.parts[node] is not None)
    # From the back, since a Program takes the place of nodes that later ones refer to.
    for nodes in reversed([[*run] for is_in_c, run in runs if is_in_c]):
        _install(nodes, fused, traced, backend)

    in_pytorch = []
    for node in (node for node, part in fused.parts.items() if part is None):
        if node in traced.called:
            modules = traced.called[node].modules()
            in_pytorch += [traced.names[m] for m in modules if not _run_alone(m, traced, backend)]
        elif node.op.startswith("call"):
            in_pytorch.append(node.name)
    return fx.GraphModule(traced.root, traced.graph), tuple(dict.fromkeys(in_pytorch))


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


def _install(nodes: list[fx.Node], fused: Fuser, traced: Traced, backend: Backend) -> None:
    """Replace neighbouring nodes by the call of one Program."""
    graph, inside, name = traced.graph, set(nodes), f"program_{nodes[0].name}"
    outputs = [node for node in nodes if not inside.issuperset(node.users)]
    inputs = [source for node in nodes for source in node.all_input_nodes if source not in inside]
    inputs = list(dict.fromkeys(inputs))
    kernels: Any = {value: fused.ops[value] for node in nodes for value in fused.parts[node] or ()}
    taken, given = ([fused.values[node] for node in end] for end in (inputs, outputs))
    traced.root.add_module(name, TensorProgram(kernels, taken, given, backend))
    with graph.inserting_before(nodes[0]):
        results = graph.call_module(name, tuple(inputs))
        for index, node in enumerate(outputs):
            result = graph.call_function(operator.getitem, (results, index))
            node.replace_all_uses_with(result, lambda user: user not in inside)
    for node in reversed(nodes):
        graph.erase_node(node)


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
        if isinstance(layer, nn.Conv2d):
            if layer.padding_mode != "zeros":  # these repeat values, so the scale stays the same
                input = F.pad(input, layer._reversed_padding_repeated_twice, layer.padding_mode)
            return self.program(input)[0]
        # To the kernels, a linear layer's rows are the pixels of an image.
        pixels = input.reshape(len(input), -1, 1, input.shape[-1]).movedim(-1, 1)
        return self.program(pixels)[0].movedim(1, -1).reshape(*input.shape[:-1], -1).contiguous()
