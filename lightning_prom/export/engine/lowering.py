"""Rewrites a network so that the kernels run all that they can, and PyTorch the rest.

The network is traced with torch.fx, and each unbroken run of fused chains becomes one Program.
For the paper's networks that is everything. A quantized layer that is left over, for example
inside a module that cannot be traced, gets a Program of its own.
"""

import itertools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor, fx, nn
from torchvision.ops import FrozenBatchNorm2d, StochasticDepth

from lightning_prom.export.engine.fusion import Chain, Fuser
from lightning_prom.export.engine.lengths import absorb_lengths
from lightning_prom.export.engine.operations import convolution, has_kernel, pads_as_tensorflow
from lightning_prom.export.engine.program import TensorProgram
from lightning_prom.layers import PReLU, QuantLayer
from lightning_prom.runtime.backend import Backend

_NO_EFFECT_IN_EVAL = (nn.Identity, nn.Dropout, nn.Dropout2d, StochasticDepth)
_TIMM_NORMS = ("BatchNormAct2d", "SyncBatchNormAct", "FrozenBatchNormAct2d")


class Plan(NamedTuple):
    """A traced network, in order, as chains and as the nodes that are in none."""

    root: nn.Module
    graph: fx.Graph
    parts: list[Chain | fx.Node]
    called: dict[fx.Node, nn.Module]
    names: dict[nn.Module, str]  # for people
    paths: dict[nn.Module, str]  # where the state dict has each module's tensors

    @property
    def chains(self) -> list[Chain]:
        return [part for part in self.parts if isinstance(part, Chain)]

    @property
    def result(self) -> Any:
        return self.graph.find_nodes(op="output")[0].args[0]


def plan(network: nn.Module, trace: bool = True) -> Plan:
    """This reuses and changes the modules of `network`, which must be in eval mode."""
    paths = {module: path for path, module in network.named_modules()}
    for module in list(paths):
        _make_norm_plain(module)
        if isinstance(module, _NormThenActivation):
            paths[module.norm] = paths[module]
    # Inside a container, the network is called as users call it: with its hooks and its defaults.
    root = nn.Sequential(network)
    names = {module: name or type(network).__name__ for name, module in network.named_modules()}
    graph = _trace(root) if trace else _one_call()
    called = {n: root.get_submodule(str(n.target)) for n in graph.find_nodes(op="call_module")}
    fusable = {node: module for node, module in called.items() if not _is_customized(module)}
    for node, module in fusable.items():
        if type(module) in _NO_EFFECT_IN_EVAL and not module.training:
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
    absorb_lengths(graph)

    labels = {node: names[called[node]] if node in called else node.name for node in graph.nodes}
    return Plan(root, graph, list(_partition(graph, Fuser(fusable), labels)), called, names, paths)


def lower(
    network: nn.Module, backend: Backend, trace: bool = True
) -> tuple[nn.Module, tuple[str, ...]]:
    """The network rewritten in place, and the names of its parts that are left to PyTorch."""
    root, graph, parts, called, names, _ = plan(network, trace)
    left = [part for part in parts if isinstance(part, fx.Node) and part.op.startswith("call")]
    runs = [
        [part for part in run if isinstance(part, Chain)]
        for _, run in itertools.groupby(parts, type)
    ]
    # From the back, since a Program takes the place of nodes that later chains refer to.
    for chains in filter(None, reversed(runs)):
        _install(chains, root, graph, backend)

    in_pytorch = []
    for node in left:
        if node not in called:
            in_pytorch.append(node.name)
            continue
        for module in called[node].modules():
            if isinstance(module, QuantLayer) and has_kernel(module):
                vars(module).setdefault("forward", _LoneLayer(names[module], module, backend))
            else:
                in_pytorch.append(names[module])
    return fx.GraphModule(root, graph), tuple(dict.fromkeys(in_pytorch))


def _is_customized(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


def _make_norm_plain(module: Any) -> None:
    """Bring other libraries' batch norms into a form that is traced whole, and so can be fused."""
    kind = type(module)
    if kind is FrozenBatchNorm2d:
        module.__class__ = nn.BatchNorm2d
        vars(module).update(momentum=None, track_running_stats=True, num_batches_tracked=None)
    elif kind.__module__ == "timm.layers.norm_act" and kind.__name__ in _TIMM_NORMS:
        module.__class__, module.norm = _NormThenActivation, _plain_norm(module)


def _plain_norm(module: Any) -> nn.BatchNorm2d:
    affine, tracks = module.weight is not None, module.running_var is not None
    channels = getattr(module, "num_features", None) or len(module.running_var)
    norm = nn.BatchNorm2d(channels, module.eps, None, affine, tracks)
    norm.load_state_dict(module.state_dict(), strict=False)  # without an activation's state
    return norm.train(module.training).requires_grad_(False)


class _NormThenActivation(nn.Module):
    """timm joins these in one module, whose trace hides the batch norm from fusion."""

    norm: nn.Module
    drop: nn.Module
    act: nn.Module

    def forward(self, input: Tensor) -> Tensor:
        return self.act(self.drop(self.norm(input)))


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return (
            isinstance(module, QuantLayer | PReLU | StochasticDepth)
            or pads_as_tensorflow(module)
            or _is_customized(module)
            or super().is_leaf_module(module, name)
        )


def _trace(root: nn.Sequential) -> fx.Graph:
    try:
        return _Tracer().trace(root)
    except Exception:  # a forward that inspects its tensors can fail in any way
        return _one_call()


def _one_call() -> fx.Graph:
    graph = fx.Graph()
    graph.output(graph.call_module("0", (graph.placeholder("images"),)))
    return graph


def _partition(
    graph: fx.Graph, fuser: Fuser, labels: dict[fx.Node, str]
) -> Iterator[Chain | fx.Node]:
    """The graph in order, as chains and as the nodes that are in none."""
    chain = None
    for node in graph.nodes:
        if chain is None or node not in chain.nodes:
            chain = fuser.chain_from(node, labels[node])
            yield chain or node


def _install(chains: list[Chain], root: nn.Module, graph: fx.Graph, backend: Backend) -> None:
    """Replace neighbouring chains by the call of one Program."""
    nodes = [node for chain in chains for node in chain.nodes]
    inside = set(nodes)
    outputs = [node for node in nodes if not inside.issuperset(node.users)]
    inputs = [source for node in nodes for source in node.all_input_nodes if source not in inside]
    inputs = list(dict.fromkeys(inputs))
    name = f"program_{nodes[0].name}"
    operations = [operation for chain in chains for operation in chain.operations]
    root.add_module(name, TensorProgram(operations, inputs, outputs, backend))
    with graph.inserting_before(nodes[0]):
        results = graph.call_module(name, tuple(inputs))
        for index, node in enumerate(outputs):
            result = graph.call_function(operator.getitem, (results, index))
            node.replace_all_uses_with(result, lambda user: user not in inside)
    for node in reversed(nodes):
        graph.erase_node(node)


class _LoneLayer:
    """The `forward` of a quantized layer that is in no chain. It takes what the layer takes."""

    def __init__(self, name: str, layer: QuantLayer, backend: Backend) -> None:
        operation = convolution(name, layer, "input", "output")
        operation.flat = False
        self.layer = layer
        self.program = TensorProgram([operation], ["input"], ["output"], backend)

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
