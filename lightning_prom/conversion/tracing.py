"""Watch a copy of a network run, to see which weights it computes with."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from types import MethodType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn
from torch.fx.proxy import GraphAppendingTracer
from torch.overrides import TorchFunctionMode

from lightning_prom.conversion.inspection import uncompiled
from lightning_prom.errors import PROMError, listing
from lightning_prom.layers import quantized_layers, set_rounding

_SHAPE_KEEPING = (F.batch_norm, F.prelu, F.relu, F.hardtanh)
_MOST_BRANCHES = 1000  # in one `forward`, since a loop on a symbol would never end


def borrowed_layers(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """The layers whose weight some other module computes with, each with that module.

    Such a use would bypass the rounding. No input is known yet, so each module's `forward` is
    followed on symbols, as far as it runs on them. `refuse_bypass` covers what this misses.
    """
    watcher = Watcher(model, "meta")
    for module in model.modules():
        # Outside training this takes a fused path, which it avoids while it is being watched.
        if isinstance(module, nn.TransformerEncoderLayer):
            watcher.borrowed |= dict.fromkeys((module.linear1, module.linear2), module)
        for training, branch in product((False, True), repeat=2) if _may_borrow(module) else ():
            with contextlib.suppress(Exception):  # a symbol cannot stand in for everything
                watcher.run(Symbols(watcher, branch).arguments_of(module), training, module)
    return watcher.borrowed


def refuse_bypass(model: nn.Module, input_size: Sequence[int], training: bool = False) -> None:
    """On an input of the real size, no quantized layer's float weight may be used outside it."""
    watcher = Watcher(model, "meta")
    with contextlib.suppress(Exception):  # it may need values, or a second input
        watcher.run([torch.zeros(2, *input_size, device="meta")], training)
    if names := [name for name, layer in quantized_layers(model) if layer in watcher.borrowed]:
        raise PROMError(
            f"The network uses the float weights of {listing(names)} directly, and a packed file "
            f"would lose them. Convert the float network with Scheme(exclude={names})."
        )


class Watcher(TorchFunctionMode):
    """Runs a float32 copy of a network, and sees every PyTorch function that it calls.

    On the "meta" device the copy has shapes but no values, which makes it quick. It does not round,
    and has none of the user's hooks.

    Attributes:
        running: The modules whose `forward` is under way, outermost first.
        borrowed: For each layer whose weight was used outside it, the module that did so.
    """

    def __init__(self, model: nn.Module, device: str) -> None:
        super().__init__()
        self._twins: dict[nn.Module, nn.Module] = {}
        self.running: list[nn.Module] = []
        self.borrowed: dict[nn.Module, nn.Module] = {}
        self._device = device
        self._tensors: dict[int, Tensor] = {}
        self._model = model
        self._copy(model)
        set_rounding(self._twins.values(), weight=False, input=False)
        self._layers = {id(self._copy(m.weight)): m for m in _layers(model)}

    def run(self, inputs: Sequence[Any], training: bool, part: nn.Module | None = None) -> None:
        """One pass through the network, or through a part of it."""
        twin = self._copy(self._model if part is None else part)
        for module in twin.modules():
            module.training = training
        with torch.no_grad(), torch.random.fork_rng(devices=[]), warnings.catch_warnings(), self:
            warnings.simplefilter("ignore")  # the real network will give them
            twin(*inputs)

    def weight_of(self, module: nn.Module) -> Tensor | None:
        """The copy of a module's own weight."""
        return self._twins[uncompiled(module)]._parameters.get("weight")

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _SHAPE_KEEPING and isinstance(args[0], Tensor) and args[0].is_meta:
            return args[0]  # their meta kernels are slow Python
        output = func(*args, **(kwargs or {}))
        if _tensors_in(output):  # asking for a weight's shape is no use of it
            self.note_call(getattr(func, "__name__", ""), args, kwargs or {})
        return output

    def note_call(self, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        for tensor in _values_read(name, args, kwargs):
            if id(tensor) in self._layers and tensor is not self.weight_of(self.running[-1]):
                self.borrowed[self._layers[id(tensor)]] = self.running[-1]

    def _forward(
        self, module: nn.Module, forward: Callable[..., Any], *args: Any, **kw: Any
    ) -> Any:
        symbol = next((a for a in (*args, *kw.values()) if isinstance(a, fx.Proxy)), None)
        if symbol is not None and self.running:  # inner modules are left for a pass of their own
            self.note_call("forward", args, kw)
            return symbol
        self.running.append(module)
        try:
            return forward(*args, **kw)
        finally:
            self.running.pop()

    def _copy(self, value: Any) -> Any:
        """Unlike deepcopy, this shares what it does not know, such as a lock or a data set."""
        if isinstance(value, nn.Module):
            value = uncompiled(value)
            return self._twins[value] if value in self._twins else self._copy_module(value)
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            if id(value) not in self._tensors:
                dtype = torch.float32 if value.is_floating_point() else value.dtype
                self._tensors[id(value)] = value.detach().to(self._device, dtype, copy=True)
            return self._tensors[id(value)]
        if isinstance(value, partial) and hasattr(value, "__wrapped__"):  # it serves as a hook
            return self._copy(value.__wrapped__)
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self._copy(value.__self__))
        if type(value) in (list, tuple):
            return type(value)(map(self._copy, value))
        if type(value) is dict:
            return {key: self._copy(item) for key, item in value.items()}
        return value

    def _copy_module(self, module: nn.Module) -> nn.Module:
        twin = self._twins[module] = object.__new__(type(module))
        nn.Module.__init__(twin)
        state, stock = vars(twin), {*vars(twin), "_compiled_call_impl"}
        state.update(self._copy({k: v for k, v in vars(module).items() if k not in stock}))
        for name in ("_parameters", "_buffers", "_modules"):
            state[name] = self._copy(dict(getattr(module, name)))
        state["forward"] = partial(self._forward, module, twin.forward)
        return twin


class Symbol(fx.Proxy):
    """torch.fx's stand-in for a value, which here also passes for a size of 1."""

    def __len__(self) -> int:
        return 1

    __int__ = __index__ = __len__

    def __setitem__(self, index: Any, value: Any) -> None:
        self.copy_(value)


class Symbols(GraphAppendingTracer):
    """Makes symbols, and shows a Watcher what they are combined with.

    Every condition on a symbol comes out as `branch`.
    """

    def __init__(self, watcher: Watcher, branch: bool) -> None:
        super().__init__(fx.Graph())
        self._watcher, self._branch, self._branches = watcher, branch, 0
        self._symbol = Symbol(self.graph.placeholder("value"), self)

    def arguments_of(self, module: nn.Module) -> list[Symbol]:
        arguments = inspect.signature(module.forward).parameters.values()
        needed = sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments)
        return [self._symbol] * max(needed, 1)

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any
    ) -> Any:
        self._watcher.note_call(getattr(target, "__name__", target), args, kwargs)
        return self._symbol

    def to_bool(self, obj: fx.Proxy) -> bool:
        self._branches += 1
        if self._branches > _MOST_BRANCHES:
            raise RecursionError
        return self._branch


def _may_borrow(module: nn.Module) -> bool:
    holds_layers = any(layer is not module for layer in _layers(module))
    return holds_layers and type(module).forward not in (nn.Module.forward, nn.Sequential.forward)


def _layers(model: nn.Module) -> Iterator[nn.Conv2d | nn.Linear]:
    """Those with a weight of their own, rather than one that is computed."""
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.Linear) and "weight" in module._parameters:
            yield module


def _values_read(name: str, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """A call's tensors, without those that only lend it their shape, dtype or device."""
    if name.startswith("new_") or name.endswith("_like"):
        return _tensors_in(args[1:])
    if name == "to" or name.endswith("_as"):
        return _tensors_in(args[:1])
    return _tensors_in([*args, *kwargs.values()])


def _tensors_in(value: object) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []
