"""What can be told about a network: from its modules, and by watching a copy of it run."""

import contextlib
import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from types import MethodType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn
from torch.fx.proxy import GraphAppendingTracer
from torch.overrides import TorchFunctionMode

from lightning_prom.layers import QuantLayer, quantized_layers, still_has

Shape = Sequence[int] | None

_IMAGE_SIDES = (224, 32, 28, 64, 96, 128, 256, 299, 384)  # tried in turn on an unknown network
_SHAPE_KEEPING = (F.batch_norm, F.prelu, F.relu, F.hardtanh)


def uncompiled(model: nn.Module) -> nn.Module:
    """The network itself, if this is `torch.compile`'s wrapper around one."""
    return getattr(model, "_orig_mod", model)


def wholly_uncompiled(model: nn.Module) -> nn.Module:
    """A network with the same layers, and no wrapper of `torch.compile` around any part."""
    model = uncompiled(model)
    children = {
        name: m if m is None else wholly_uncompiled(m) for name, m in model._modules.items()
    }
    if children == model._modules:
        return model
    model = copy.copy(model)
    model._modules = children
    return model


def is_resnet(module: nn.Module) -> bool:
    """Whether this is a ResNet or ResNeXt, or a block of one, from any library."""
    return any(
        cls.__name__.lower().startswith(("resnet", "resnext")) or cls.__module__.endswith(".resnet")
        for cls in type(module).__mro__
    )


def is_trained(model: nn.Module) -> bool:
    """Whether the network has left its first values, going by its norms or else by its layers."""
    return any_trained(model.modules())


def any_trained(modules: Iterable[nn.Module]) -> bool:
    signs, layers = [], []
    for module in modules:
        variance, gain = getattr(module, "running_var", None), module._parameters.get("weight")
        if nn.parameter.is_lazy(gain) or nn.parameter.is_lazy(variance):
            continue
        if isinstance(variance, Tensor):
            signs.append((variance != 1).any())
        elif gain is not None and _is_norm(module) and gain.squeeze().ndim == 1:
            signs.append(gain.min() != gain.max())  # they start out all equal
        elif gain is not None and isinstance(module, nn.Conv2d | nn.Linear):
            layers.append(module)
    # A few norms may all be in a new head, on a trained backbone that has none.
    has_norms = 2 * len(signs) >= max(sum(isinstance(layer, nn.Conv2d) for layer in layers), 1)
    return any(signs) or not (has_norms or all(map(_looks_fresh, layers)))


def _looks_fresh(layer: nn.Conv2d | nn.Linear) -> bool:
    """Either with a constant bias, or within the bounds of PyTorch's own initialization."""
    if layer.bias is not None and len(layer.bias) > 1 and layer.bias.min() == layer.bias.max():
        return True
    return float(layer.weight.detach().abs().max()) <= 1.004 * layer.weight[0].numel() ** -0.5


def float_layers(model: nn.Module) -> list[QuantLayer]:
    """The layers whose weights were trained in float, and have only been rounded since.

    Conversion and loading record that, and the warm start and the callback erase the record. Any
    other training shows in that most of the weights are no longer the recorded ones.
    """
    samples = {m: m.float_sample for _, m in quantized_layers(model) if m.float_sample}
    intact = [layer for layer, sample in samples.items() if still_has(layer.weight, sample)]
    return intact if 2 * len(intact) > len(samples) else []


def forget_float_weights(model: nn.Module) -> None:
    """Record that the network's weights suit its rounding, so that it gets no warm start."""
    for _, layer in quantized_layers(model):
        layer.float_sample = None


def _is_norm(module: nn.Module) -> bool:
    return any("norm" in cls.__name__.lower() for cls in type(module).__mro__)


class Watcher(TorchFunctionMode):
    """Runs a float32 copy of a network, and sees every PyTorch function that it calls.

    On the "meta" device the copy has shapes but no values, which makes it quick. It does not round,
    and has none of the user's hooks.

    Attributes:
        running: The modules whose `forward` is under way, outermost first.
        ran: The modules whose `forward` was called.
        borrowed: For each layer whose weight was used outside it, the module that did so.
    """

    def __init__(self, model: nn.Module, device: str) -> None:
        super().__init__()
        self._twins: dict[nn.Module, nn.Module] = {}
        self.running: list[nn.Module] = []
        self.ran: set[nn.Module] = set()
        self.borrowed: dict[nn.Module, nn.Module] = {}
        self._device = device
        self._tensors: dict[int, Tensor] = {}
        self._twin = self._copy(model)
        self._layers = {id(self._copy(m.weight)): m for m in _layers(model)}

    def run(self, shapes: Sequence[Shape], training: bool = False) -> None:
        """One pass. Each input is zeros of its shape, or for None a symbol that allows any use."""
        for twin in self._twins.values():
            twin.training = training
        inputs = [
            _Symbols(self).new() if shape is None else torch.zeros(*shape, device=self._device)
            for shape in shapes
        ]
        with torch.no_grad(), torch.random.fork_rng(devices=[]), warnings.catch_warnings(), self:
            warnings.simplefilter("ignore")  # the real network will give them
            self._twin(*inputs)

    def weight_of(self, module: nn.Module) -> Tensor | None:
        """The copy of a module's own weight."""
        return self._twins[uncompiled(module)]._parameters.get("weight")

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _SHAPE_KEEPING and args[0].is_meta:  # their meta kernels are slow Python
            return args[0]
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
        self.ran.add(module)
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
        forward = twin.forward
        if isinstance(twin, QuantLayer):
            forward = partial(twin._apply_weight, weight=twin.weight, bias=None)
        state["forward"] = partial(self._forward, module, forward)
        return twin


class _Symbols(GraphAppendingTracer):
    """Makes torch.fx's stand-ins for values, and shows a Watcher what they are combined with."""

    def __init__(self, watcher: Watcher) -> None:
        super().__init__(fx.Graph())
        self._watcher = watcher

    def new(self) -> fx.Proxy:
        return fx.Proxy(self.graph.placeholder("value"), self)

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any
    ) -> Any:
        self._watcher.note_call(getattr(target, "__name__", target), args, kwargs)
        return self.new()

    def to_bool(self, obj: fx.Proxy) -> bool:
        return True


def borrowed_layers(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """The layers whose weight some other module computes with, each with that module.

    Such a use would bypass the rounding. The input is guessed from the first layer. Parts that
    this does not reach, as in a LightningModule without `forward`, are run on their own.
    """
    borrowed: dict[nn.Module, nn.Module] = {}
    seen: set[nn.Module] = set()
    for module in model.modules():
        # Outside training this takes a fused path, which it avoids while it is being watched.
        if isinstance(module, nn.TransformerEncoderLayer):
            borrowed |= dict.fromkeys((module.linear1, module.linear2), module)
        if module in seen or not _may_borrow(module):
            continue
        for device, shapes in _guesses(module):
            with contextlib.suppress(Exception):  # a wrong guess can fail in any way
                watcher = Watcher(module, device)
                try:
                    watcher.run(shapes)
                    watcher.run(shapes, training=True)
                finally:
                    borrowed |= watcher.borrowed
                seen |= watcher.ran
                break
    return borrowed


def _may_borrow(module: nn.Module) -> bool:
    holds_layers = any(layer is not module for layer in _layers(module))
    return holds_layers and type(module).forward not in (nn.Module.forward, nn.Sequential.forward)


def _guesses(module: nn.Module) -> Iterator[tuple[str, Sequence[Shape]]]:
    """A device to run on, and a shape for each argument that `forward` needs."""
    arguments = inspect.signature(module.forward).parameters.values()
    count = sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments)
    first, count = next(_layers(module)), max(count, 1)
    if isinstance(first, nn.Conv2d):
        shapes: list[tuple[int, ...]] = [(2, first.in_channels, n, n) for n in _IMAGE_SIDES]
    else:
        shapes = [(2, *middle, first.in_features) for middle in ((), (4,), (4, 4))]
    for shape in dict.fromkeys([*shapes, (2, 3, 224, 224)]):
        yield "meta", [shape] * count
    yield "cpu", [shapes[1]] * count  # in case `forward` looks at values
    yield "meta", [None] * count  # in case it takes something else, such as a dict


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
