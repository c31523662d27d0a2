"""Find the layers that give a network's outputs, before any input is known.

Each module's `forward` is followed on symbols, to see which of its parts feed another.
"""

from collections.abc import Callable, Iterator
from typing import Any

from torch import fx, nn
from torch.nn.modules.conv import _ConvNd

from lightning_prom.conversion.inspection import is_norm, uncompiled
from lightning_prom.conversion.tracing import Symbol, Symbols, Watcher

_ITEMS = 8  # that a loop over a symbol gets, such as one over a backbone's maps


def last_layers(model: nn.Module) -> set[nn.Module]:
    """The convolutions and linear layers whose result goes into no other layer and no norm."""
    flow = _Flow(model)

    def ends(module: nn.Module) -> Iterator[nn.Module]:
        if isinstance(module, nn.Conv2d | nn.Linear):
            yield module
            return
        parts = [part for part in map(uncompiled, module.children()) if _computes(part)]
        if parts and flow.called.isdisjoint(parts) and not flow.follow(module, parts):
            flow.read.update(parts[:-1])  # only the order of their definition is left to go by
        for part in parts:
            if part not in flow.read:
                yield from ends(part)

    return set(ends(uncompiled(model))) - flow.read


def _computes(module: nn.Module) -> bool:
    return any(isinstance(m, _ConvNd | nn.Linear) or is_norm(m) for m in module.modules())


class _Flow(Watcher):
    """
    Attributes:
        called: The modules that were given a symbol.
        read: Those whose result went on into a layer or a norm.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model, "meta")
        self.called: set[nn.Module] = set()
        self.read: set[nn.Module] = set()

    def follow(self, module: nn.Module, parts: list[nn.Module]) -> bool:
        """Whether that showed how its parts are connected."""
        for branch in (False, True):
            try:
                self.run(_Trails(self, branch).arguments_of(module), False, module)
            except NotImplementedError:  # a list or a LightningModule, whose parts each stand alone
                return True
            except Exception:  # a symbol cannot stand in for everything
                continue
            return True
        return not any(self.called.isdisjoint(part.modules()) for part in parts)

    def _forward(
        self, module: nn.Module, forward: Callable[..., Any], *args: Any, **kw: Any
    ) -> Any:
        symbols = _symbols_in((args, kw))
        if not symbols or not self.running:
            return super()._forward(module, forward, *args, **kw)
        self.called.add(module)
        makers = _makers(symbols)
        if _computes(module):
            self.read |= makers
            makers = {module}
        return _made_by(makers, symbols[0].tracer)


class _Trails(Symbols):
    """Its symbols know which modules made their values."""

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any
    ) -> Symbol:
        is_about_it = target == "size" or (target is getattr and args[1] not in ("data", "T"))
        return _made_by(set() if is_about_it else _makers(_symbols_in((args, kwargs))), self)

    def iter(self, obj: fx.Proxy) -> Iterator[fx.Proxy]:
        return iter([obj] * _ITEMS)


def _symbols_in(values: Any) -> list[fx.Proxy]:
    found: list[Any] = []
    fx.node.map_aggregate(values, found.append)
    return [value for value in found if isinstance(value, fx.Proxy)]


def _makers(symbols: list[fx.Proxy]) -> set[nn.Module]:
    return {maker for symbol in symbols for maker in symbol.node.meta.get("makers", ())}


def _made_by(makers: set[nn.Module], tracer: Any) -> Symbol:
    node = tracer.graph.placeholder("value")
    node.meta["makers"] = makers
    return Symbol(node, tracer)
