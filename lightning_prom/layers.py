"""The quantized Conv1d, Conv2d and Linear, and the PReLU that goes with them.

`convert` makes these by changing the class of a stock layer, so they add no constructor.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from lightning_prom.cpu import PReLUFunction, depthwise
from lightning_prom.errors import PROMError
from lightning_prom.layer_state import FACTORS_KEY, KEPT, STAYS_FLOAT, LayerState
from lightning_prom.quantizers import codes_and_scale, int8, rounded

CONVS = (nn.Conv1d, nn.Conv2d)
LAYERS = (nn.Conv1d, nn.Conv2d, nn.Linear)
RELUS = (nn.ReLU, nn.ReLU6)


class QuantLayer(LayerState):
    """Rounds its input to int8, one scale per image, and its latent weights by `rule`.

    Training computes with the rounded values, and the gradient passes straight through to the
    latent weights. Inference sums the integer codes, and applies both scales afterwards.
    """

    bias: Any  # a tensor or None, which Linear's own annotation denies
    rounds_weight = rounds_input = True  # see `set_rounding`
    _image_dims: int  # of an input without a batch axis

    def quantized_weight(self) -> tuple[Tensor, Tensor]:
        """The weight's codes and scale, without gradient."""
        return self.rule.quantize(self.weight.detach())

    def forward(self, input: Tensor) -> Tensor:
        if isinstance(input, fx.Proxy):
            return _traced_as_one_call(self, input)
        if not input.is_floating_point():
            raise PROMError(not_floats(input))
        if input.ndim == self._image_dims:
            return self.forward(input.unsqueeze(0)).squeeze(0)
        input = self.equalized(input)
        if self.rounds_weight and self.rounds_input and not self.training:
            return self._integer_forward(input)
        weight = rounded(self.weight, self.rule.quantize) if self.rounds_weight else self.weight
        input = rounded(input, int8) if self.rounds_input else input
        return self._apply_weight(input, weight, self.bias)

    def equalized(self, input: Tensor) -> Tensor:
        """The values that the layer rounds, and that its weights apply to."""
        factors = self.input_factors
        return input if factors is None else input * self._by_channel(factors).to(input.dtype)

    def _integer_forward(self, input: Tensor) -> Tensor:
        codes, scale = codes_and_scale(input, int8)
        weight_codes, weight_scale = codes_and_scale(self.weight, self.rule.quantize)
        # Integer sums overflow float16 and lose digits in bfloat16.
        with torch.autocast(input.device.type, enabled=False):
            sums = self._apply_weight(codes, weight_codes, None)
        output = sums * (scale * self._by_channel(weight_scale))
        if self.bias is not None:
            output = output + self._by_channel(self.bias)
        return output.to(input.dtype)

    def _by_channel(self, values: Tensor) -> Tensor:
        return values.reshape((-1,) + (1,) * (self._image_dims - 1))

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rule={self.rule}"


class QuantConv1d(QuantLayer, nn.Conv1d):
    _image_dims = 2

    def padding_for(self, input: Tensor) -> list[int]:
        """The values added before and after."""
        return self._reversed_padding_repeated_twice

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return self._conv_forward(input, weight, bias)


class QuantConv2d(QuantLayer, nn.Conv2d):
    _image_dims = 3

    def padding_for(self, input: Tensor) -> list[int]:
        """The pixels added at the left, right, top and bottom."""
        return self._reversed_padding_repeated_twice

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if self.training and input.is_cpu and 1 < self.groups == self.in_channels:
            return depthwise(self, input, weight, bias)
        return self._conv_forward(input, weight, bias)


class QuantConv2dSame(QuantConv2d):
    """Pads as TensorFlow's "SAME" does, to ⌈size / stride⌉ outputs. It was timm's Conv2dSame."""

    def padding_for(self, input: Tensor) -> list[int]:
        padding = []
        for axis in (-1, -2):
            size, stride = int(input.shape[axis]), self.stride[axis]
            span = (self.kernel_size[axis] - 1) * self.dilation[axis] + 1
            total = max(span - 1 - (size - 1) % stride, 0)
            padding += [total // 2, total - total // 2]
        return padding

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return super()._apply_weight(F.pad(input, self.padding_for(input)), weight, bias)


class QuantLinear(QuantLayer, nn.Linear):
    _image_dims = 1

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return F.linear(input, weight, bias)


class PReLU(nn.PReLU):
    """A PReLU with one slope, in the place of a ReLU or ReLU6."""

    def forward(self, input: Tensor) -> Tensor:
        if isinstance(input, fx.Proxy):
            return _traced_as_one_call(self, input)
        slope = self.weight.to(input.dtype)
        if input.is_cpu and input.requires_grad and not torch.compiler.is_compiling():
            return PReLUFunction.apply(input, slope)
        return F.prelu(input, slope)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # A float state dict has no slope. It was trained with ReLU, whose slope is 0. One that
        # lacks a layer beside this one is only a part, and must leave the slope as it is.
        missing, parent = args[2], prefix[: prefix.rfind(".", 0, -1) + 1]
        if not (missing and missing[-1].startswith(parent)):
            state.setdefault(prefix + "weight", torch.zeros_like(self.weight))
        super()._load_from_state_dict(state, prefix, *args)


def make_prelu(relu: nn.Module, slope: float, like: Tensor) -> None:
    """The slope takes the device and dtype of the layer before it, and is frozen if that is."""
    relu.__class__ = PReLU
    vars(relu).update(num_parameters=1, init=slope)
    with torch.inference_mode(False):  # or a conversion during validation could never train
        relu.weight = nn.Parameter(like.new_full((1,), slope), like.requires_grad)


def stock_class(layer: nn.Module) -> type[nn.Module]:
    return next(kind for kind in LAYERS if isinstance(layer, kind))


def make_float(layer: QuantLayer) -> None:
    """Undo a layer's conversion for good. It keeps its parameters, and computes with them."""
    if (factors := layer._buffers.pop(FACTORS_KEY, None)) is not None:
        groups, kernel = getattr(layer, "groups", 1), layer.weight.shape[2:]
        by_group = layer.weight.detach().unflatten(0, (groups, -1))
        by_group.mul_(factors.view(groups, 1, -1, *[1] * len(kernel)))
    layer.__class__ = stock_class(layer)  # type: ignore[assignment]
    for name in ("rule", "float_sample", "loaded_facts"):
        vars(layer).pop(name, None)
    vars(layer).update({KEPT: True, STAYS_FLOAT: True})


def quantized_layers(model: nn.Module) -> Iterator[tuple[str, QuantLayer]]:
    """Every quantized layer with its name, in the order of definition."""
    return ((name, m) for name, m in model.named_modules() if isinstance(m, QuantLayer))


def is_converted(model: nn.Module) -> bool:
    return any(quantized_layers(model))


def set_rounding(
    modules: Iterable[nn.Module], *, weight: bool | None = None, input: bool | None = None
) -> None:
    """Say what the quantized layers among these round. With neither, they are float layers."""
    for layer in modules:
        if isinstance(layer, QuantLayer):
            layer.rounds_weight = layer.rounds_weight if weight is None else weight
            layer.rounds_input = layer.rounds_input if input is None else input


def _traced_as_one_call(layer: nn.Module, input: fx.Proxy) -> Any:
    """torch.fx keeps only torch.nn's own layers whole, and cannot follow the branches in these."""
    name = input.tracer.path_of_module(layer)  # type: ignore[attr-defined]
    if layer._forward_hooks or layer._forward_pre_hooks:
        raise PROMError(
            f"torch.fx would run the hooks of '{name}' twice. Register them after tracing."
        )
    return input.tracer.create_proxy("call_module", name, (input,), {})


def not_floats(images: Tensor) -> str:
    return (
        f"The network got {images.dtype} values and needs floats. End the loader's transform with "
        "ToTensor(), or with v2.ToDtype(torch.float32, scale=True) before Normalize."
    )
