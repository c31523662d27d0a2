"""What conversion must know of a network before it has an input: its heads, and shared weights.

Each module's `forward` runs on symbols, with its children as opaque calls. Unlike a torch.fx trace
of the whole network, that still gives an answer where a `forward` branches on its input.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

from torch import fx, nn
from torch.fx.proxy import GraphAppendingTracer
from torch.nn.modules.conv import _ConvNd
from torch.utils._pytree import tree_leaves

from lightning_prom.conversion.dataflow import Dataflow
from lightning_prom.conversion.inspection import is_norm, uncompiled
from lightning_prom.conversion.tracing import Tracer, plain_layers
from lightning_prom.layers import LAYERS

_MOST_BRANCHES = 1000  # in one `forward`, since a loop on a symbol would never end
_ITEMS = 8  # that a loop over a symbol gets, such as one over a backbone's maps


def borrowed_layers(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """The layers whose weight some other module computes with, each with that module.

    Such a use would bypass the rounding. `refuse_bypass` covers what symbols cannot show.
    """
    tracer = _SymbolicTracer(model)
    for module in model.modules():
        # Outside training this takes a fused path, which it avoids while it is being traced.
        if isinstance(module, nn.TransformerEncoderLayer):
            tracer.borrowed |= dict.fromkeys((module.linear1, module.linear2), module)
        for training, branch in product((False, True), repeat=2) if _may_borrow(module) else ():
            with contextlib.suppress(Exception):  # a symbol cannot stand in for everything
                tracer.follow(module, training, branch)
    return tracer.borrowed


def last_layers(model: nn.Module) -> set[nn.Module]:
    """The convolutions and linear layers whose result goes into no other layer and no norm."""
    tracer = _SymbolicTracer(model)
    flow = tracer.flow

    def ends(module: nn.Module) -> Iterator[nn.Module]:
        if isinstance(module, LAYERS):
            yield module
            return
        parts = [part for part in map(uncompiled, module.children()) if _has_weights(part)]
        if parts and flow.calls.keys().isdisjoint(parts) and not tracer.connects(module, parts):
            parts = parts[-1:]  # only the order of their definition is left to go by
        for part in parts:
            if not flow.feeds_a_module(part):
                yield from ends(part)

    return {layer for layer in list(ends(uncompiled(model))) if not flow.feeds_a_module(layer)}


class _SymbolicTracer(Tracer):
    def __init__(self, model: nn.Module) -> None:
        super().__init__(model, "meta")
        self.flow = Dataflow()

    def follow(self, module: nn.Module, training: bool, branch: bool) -> None:
        """Run one module's `forward`. Every condition on a symbol comes out as `branch`."""
        arguments = inspect.signature(module.forward).parameters.values()
        needed = sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments)
        self._symbols = _Symbols(self, branch)
        self.run([self._symbols.output_of(None, ())] * max(needed, 1), training, module)

    def connects(self, module: nn.Module, parts: list[nn.Module]) -> bool:
        """Follow the module, and say whether that showed how its parts are connected."""
        for branch in (False, True):
            try:
                self.follow(module, False, branch)
            except NotImplementedError:  # a list or a LightningModule, whose parts each stand alone
                return True
            except Exception:  # a symbol cannot stand in for everything
                continue
            return True
        return not any(self.flow.calls.keys().isdisjoint(part.modules()) for part in parts)

    def call(self, module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        if not self.running or not _nodes_in((args, kw)):
            return super().call(module, forward, *args, **kw)
        self.note_call("forward", args, kw)
        return self._symbols.output_of(module if _has_weights(module) else None, (args, kw))


class _Symbol(fx.Proxy):
    """torch.fx's stand-in for a value, which here also passes for a size of 1."""

    def __len__(self) -> int:
        return 1

    __int__ = __index__ = __len__

    def __setitem__(self, index: Any, value: Any) -> None:
        self.copy_(value)


class _Symbols(GraphAppendingTracer):
    """Makes the symbols, and reports each operation on them."""

    def __init__(self, tracer: _SymbolicTracer, branch: bool) -> None:
        super().__init__(fx.Graph())
        self._tracer, self._branch, self._branches = tracer, branch, 0

    def output_of(self, module: nn.Module | None, inputs: Any) -> _Symbol:
        node = self.graph.placeholder("value")
        self._tracer.flow.add(module, _nodes_in(inputs), [node])
        return _Symbol(node, self)

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any
    ) -> _Symbol:
        self._tracer.note_call(getattr(target, "__name__", target), args, kwargs)
        reads_no_values = target == "size" or (target is getattr and args[1] not in ("data", "T"))
        return self.output_of(None, () if reads_no_values else (args, kwargs))

    def iter(self, obj: fx.Proxy) -> Iterator[fx.Proxy]:
        return iter([obj] * _ITEMS)

    def to_bool(self, obj: fx.Proxy) -> bool:
        self._branches += 1
        if self._branches > _MOST_BRANCHES:
            raise RecursionError
        return self._branch


def _nodes_in(values: Any) -> list[fx.Node]:
    return [value.node for value in tree_leaves(values) if isinstance(value, fx.Proxy)]


def _has_weights(module: nn.Module) -> bool:
    return any(isinstance(m, _ConvNd | nn.Linear) or is_norm(m) for m in module.modules())


def _may_borrow(module: nn.Module) -> bool:
    holds_layers = any(layer is not module for layer in plain_layers(module))
    return holds_layers and type(module).forward not in (nn.Module.forward, nn.Sequential.forward)
