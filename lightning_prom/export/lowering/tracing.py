"""Traces a network with torch.fx, into a graph without the calls that change nothing."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx, nn
from torchvision.ops import FrozenBatchNorm2d, StochasticDepth

from lightning_prom.conversion.inspection import is_timms_linear, pads_as_tensorflow
from lightning_prom.export.lowering.lengths import absorb_lengths
from lightning_prom.export.lowering.nodes import argument, calls, name_of
from lightning_prom.export.lowering.simplifying import simplify
from lightning_prom.layers import PReLU, QuantLayer

_NO_EFFECT_IN_EVAL = (
    nn.Identity,
    nn.Dropout,
    nn.Dropout1d,
    nn.Dropout2d,
    nn.AlphaDropout,
    StochasticDepth,
)
_TIMM_NORMS = ("BatchNormAct2d", "SyncBatchNormAct", "FrozenBatchNormAct2d")


class Traced(NamedTuple):
    root: nn.Module
    graph: fx.Graph
    called: dict[fx.Node, nn.Module]
    plain: dict[fx.Node, nn.Module]  # those of them that compute what their class does
    names: dict[nn.Module, str]  # for people
    paths: dict[Any, str]  # where the state dict has each module's tensors
    failure: str | None  # why the network could not be traced

    def name_of(self, node: fx.Node) -> str:
        return self.names[self.called[node]] if node in self.called else node.name

    def missing(self, node: fx.Node) -> str:
        """Why the kernels cannot run a node, in words that follow "because"."""
        if self.failure:
            return self.failure
        if module := self.called.get(node):
            what = f"'{self.names[module]}' ({type(module).__name__})"
            if node not in self.plain:
                return f"the module {what} has a hook, or a forward of its own"
            return (
                f"the engine has no operator for the module {what}, as it is set up and used there"
            )
        name = name_of(node).removesuffix("_by").removesuffix("_like")
        caller = _innermost(self.root, node.meta.get("nn_module_stack", {}))
        return f"the engine has no operator for '{name}', as {caller} calls it"


def trace(network: nn.Module, skips: Sequence[str] = (), whole: bool = False) -> Traced:
    """This reuses and changes the modules of `network`, which must be in eval mode.

    The methods in `skips` count as changing nothing. A network that is left `whole`, or cannot be
    traced, is one call.
    """
    paths = {module: path for path, module in network.named_modules()}
    for module in list(paths):
        _make_norm_plain(module)
        if isinstance(module, _NormThenActivation):
            paths[module.norm] = paths[module]
    # Inside a container, the network is called as users call it: with its hooks and its defaults.
    root = nn.Sequential(network)
    names = {module: name or type(network).__name__ for name, module in network.named_modules()}
    graph, failure = (_one_call(), None) if whole else _trace(root)
    called = {n: root.get_submodule(str(n.target)) for n in graph.find_nodes(op="call_module")}
    plain = {node: module for node, module in called.items() if not _is_customized(module)}
    for node in graph.nodes:
        is_idle = type(plain.get(node)) in _NO_EFFECT_IN_EVAL and not plain[node].training
        if is_idle or calls(node, *skips):
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
    absorb_lengths(graph)
    simplify(graph, plain)
    return Traced(root, graph, called, plain, names, paths, failure)


def fields_of(node: Any) -> dict[str, Any] | None:
    """What a node holds, if it builds a named tuple or a dataclass."""
    kind: Any = node.target if isinstance(node, fx.Node) else None
    if not isinstance(kind, type) or not (hasattr(kind, "_fields") or is_dataclass(kind)):
        return None
    return dict(zip(getattr(kind, "_fields", ()), node.args, strict=False)) | dict(node.kwargs)


def _innermost(root: nn.Module, stack: Mapping[str, tuple[str, Any]]) -> str:
    """The last of the modules that torch.fx was in, for people."""
    path = ["0", *(path for path, _ in stack.values())][-1]
    name, kind = path.partition(".")[2], type(root.get_submodule(path)).__name__
    return f"the module '{name}' ({kind})" if name else f"the forward of {kind}"


def _is_customized(module: nn.Module) -> bool:
    """A container may choose among its own methods for its `forward`, as FasterNet's do."""
    forward = vars(module).get("forward")
    is_own = module._modules and getattr(forward, "__self__", None) is module
    return bool(module._forward_hooks or module._forward_pre_hooks or (forward and not is_own))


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
            or is_timms_linear(module)
            or _is_customized(module)
            or super().is_leaf_module(module, name)
        )

    def proxy(self, node: fx.Node) -> fx.Proxy:
        if calls(node, torch.chunk, "chunk") and type(count := argument(node, 1, "chunks")) is int:
            return _Parts(node, self, count)
        if calls(node, torch.split, "split") and isinstance(argument(node, 1), list | tuple):
            return _Parts(node, self, len(argument(node, 1)))
        return super().proxy(node)


class _Parts(fx.Proxy):
    """Results whose number is known. torch.fx alone cannot trace YOLO's list(x.chunk(2, 1))."""

    def __init__(self, node: fx.Node, tracer: fx.Tracer, count: int) -> None:
        super().__init__(node, tracer)
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[fx.Proxy]:
        return (self[index] for index in range(self._count))  # type: ignore[index]


def _trace(root: nn.Sequential) -> tuple[fx.Graph, str | None]:
    tracer = _Tracer()
    try:
        return tracer.trace(root), None
    except Exception as error:  # a forward that inspects its tensors can fail in any way
        cause = textwrap.shorten(str(error) or type(error).__name__, 120)
        return (
            _one_call(),
            f"torch.fx cannot trace {_innermost(root, tracer.module_stack)}: {cause}",
        )


def _one_call() -> fx.Graph:
    graph = fx.Graph()
    graph.output(graph.call_module("0", (graph.placeholder("images"),)))
    return graph
