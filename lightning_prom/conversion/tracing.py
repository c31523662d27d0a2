"""Run a copy of a network, to see which weights it computes with."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import MethodType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from lightning_prom.conversion.inspection import uncompiled
from lightning_prom.errors import PROMError, listing
from lightning_prom.layers import LAYERS, quantized_layers, set_rounding

_SHAPE_KEEPING = (F.batch_norm, F.prelu, F.relu, F.hardtanh)


def refuse_bypass(model: nn.Module, input_size: Sequence[int], training: bool = False) -> None:
    """On an input of the real size, no quantized layer's float weight may be used outside it."""
    tracer = Tracer(model, "meta")
    with contextlib.suppress(Exception):  # it may need values, or a second input
        tracer.run([torch.zeros(2, *input_size, device="meta")], training)
    if names := [name for name, layer in quantized_layers(model) if layer in tracer.borrowed]:
        raise PROMError(
            f"The network uses the float weights of {listing(names)} directly, and a packed file "
            f"would lose them. Convert the float network with Scheme(exclude={names})."
        )


class Tracer(TorchFunctionMode):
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
        self._layers = {id(self._copy(m.weight)): m for m in plain_layers(model)}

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
        if tensors_in(output):  # asking for a weight's shape is no use of it
            self.note_call(getattr(func, "__name__", ""), args, kwargs or {})
        return output

    def note_call(self, name: str, args: Any, kwargs: dict[str, Any]) -> None:
        for tensor in _values_read(name, args, kwargs):
            if id(tensor) in self._layers and tensor is not self.weight_of(self.running[-1]):
                self.borrowed[self._layers[id(tensor)]] = self.running[-1]

    def call(self, module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        """Every `forward` of the copy goes through this."""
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
        state["forward"] = partial(self.call, module, twin.forward)
        return twin


def plain_layers(model: nn.Module) -> Iterator[nn.Conv1d | nn.Conv2d | nn.Linear]:
    """Those with a weight of their own, rather than one that is computed."""
    for module in model.modules():
        if isinstance(module, LAYERS) and "weight" in module._parameters:
            yield module


def _values_read(name: str, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """A call's tensors, without those that only lend it their shape, dtype or device."""
    if name.startswith("new_") or name.endswith("_like"):
        return tensors_in(args[1:])
    if name == "to" or name.endswith("_as"):
        return tensors_in(args[:1])
    return tensors_in([*args, *kwargs.values()])


def tensors_in(value: object) -> list[Tensor]:
    """All that lie in nested lists, tuples and dicts."""
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
