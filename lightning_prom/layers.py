"""The quantized Conv2d and Linear, and the PReLU that goes with them.

`convert` makes these by changing the class of a stock layer, so they add no constructor.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from lightning_prom.errors import PROMError
from lightning_prom.quantizers import Rule, codes_and_scale, int8, rounded

RULE_KEY = "prom_rule"
"""A state-dict entry of every quantized layer. A float model rejects it as unexpected."""

HINT_KEY = "prom_hint"
"""The start of a state-dict key that only carries advice into that rejection's message."""

# What a state dict carries beside its tensors, in each layer's `_metadata`.
_FLOAT_KEY = "prom_float"
FACTS_KEY = "prom_facts"


class QuantLayer(nn.Module):
    """Rounds its input to int8, one scale per image, and its latent weights by `rule`.

    Attributes:
        float_sample: Some of the weights, if they were trained in float and have been neither
            fitted to the rounding nor trained with it. Such a layer is due a warm start.
        loaded_facts: What the last state dict said about the network that begins with this layer.
    """

    rule: Rule
    weight: Tensor
    bias: Any  # a tensor or None, which Linear's own annotation denies
    rounds_input = True  # distillation trains without, for speed, until near its end
    float_sample: list[float] | None = None
    loaded_facts: dict[str, Any] | None = None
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
        if self.training:
            weight = rounded(self.weight, self.rule.quantize)
            input = rounded(input, int8) if self.rounds_input else input
            return self._apply_weight(input, weight, self.bias)
        return self._integer_forward(input)

    def _integer_forward(self, input: Tensor) -> Tensor:
        codes, scale = codes_and_scale(input, int8)
        weight_codes, weight_scale = codes_and_scale(self.weight, self.rule.quantize)
        # Integer sums overflow float16 and lose digits in bfloat16.
        with torch.autocast(input.device.type, enabled=False):
            sums = self._apply_weight(codes, weight_codes, None)
        per_channel = (-1,) + (1,) * (self._image_dims - 1)
        output = sums * (scale * weight_scale.reshape(per_channel))
        if self.bias is not None:
            output = output + self.bias.reshape(per_channel)
        return output.to(input.dtype)

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rule={self.rule}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + RULE_KEY] = torch.tensor(list(Rule).index(self.rule))
        if self.float_sample and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]][_FLOAT_KEY] = self.float_sample

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        saved = state.pop(prefix + RULE_KEY, None)  # a float state dict has none
        if saved is not None and (rule := list(Rule)[round(float(saved))]) is not self.rule:
            raise PROMError(
                f"Layer '{prefix[:-1]}' is {self.rule} here but {rule} in the state dict. "
                "Convert the model with the Scheme that the weights were trained with."
            )
        for key in [key for key in state if key.startswith(prefix + HINT_KEY)]:
            del state[key]
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if prefix + "weight" in state:
            is_float = saved is None
            self.float_sample = sample_of(self.weight) if is_float else metadata.get(_FLOAT_KEY)
            self.loaded_facts = metadata.get(FACTS_KEY)


class QuantConv2d(QuantLayer, nn.Conv2d):
    _image_dims = 3

    def padding_for(self, input: Tensor) -> list[int]:
        """The pixels added at the left, right, top and bottom."""
        return self._reversed_padding_repeated_twice

    def _apply_weight(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if self.training and input.is_cpu and 1 < self.groups == self.in_channels:
            return self._depthwise_on_cpu(input, weight, bias)
        return self._conv_forward(input, weight, bias)

    def _depthwise_on_cpu(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Steers around two cases in which oneDNN's backward pass is 10 to 100 times slower."""
        if self.stride != (1, 1) and torch.is_autocast_enabled("cpu"):
            with torch.autocast("cpu", enabled=False):
                return self._conv_forward(input.to(weight.dtype), weight, bias)
        if self.padding_mode == "zeros" and input.shape[-2] < self.kernel_size[0]:
            padded = F.pad(input, self._reversed_padding_repeated_twice)
            return F.conv2d(padded, weight, bias, self.stride, 0, self.dilation, self.groups)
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
            return _CPUPReLU.apply(input, slope)
        return F.prelu(input, slope)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # A float state dict has no slope. It was trained with ReLU, whose slope is 0. One that
        # lacks a layer beside this one is only a part, and must leave the slope as it is.
        missing, parent = args[2], prefix[: prefix.rfind(".", 0, -1) + 1]
        if not (missing and missing[-1].startswith(parent)):
            state.setdefault(prefix + "weight", torch.zeros_like(self.weight))
        super()._load_from_state_dict(state, prefix, *args)


class _CPUPReLU(torch.autograd.Function):
    """The stock backward pass is not vectorized on CPUs, and takes a quarter of a step."""

    @staticmethod
    def forward(ctx: Any, input: Tensor, slope: Tensor) -> Tensor:
        ctx.save_for_backward(input, slope)
        return F.leaky_relu(input, slope.item())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        input, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative needs the slope as a tensor
            return grad * torch.where(input > 0, 1, slope), (grad * input.clamp(max=0)).sum()[None]
        grad_slope = input.clamp(max=0).mul_(grad).sum()[None]
        return torch.ops.aten.leaky_relu_backward(grad, input, slope.item(), False), grad_slope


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


def sample_of(weight: Tensor) -> list[float]:
    """Up to 64 values from all over the tensor."""
    return [] if weight.is_meta else weight.detach().flatten()[:: weight.numel() // 64 + 1].tolist()


def still_has(weight: Tensor, sample: list[float]) -> bool:
    """Whether the sample is of these weights, which may have been cast to half precision since."""
    now = sample_of(weight)
    return len(now) == len(sample) and all(
        math.isclose(a, b, rel_tol=1 / 128, abs_tol=1e-7) for a, b in zip(now, sample, strict=True)
    )


def quantized_layers(model: nn.Module) -> Iterator[tuple[str, QuantLayer]]:
    """Every quantized layer with its name, in the order of definition."""
    return ((name, m) for name, m in model.named_modules() if isinstance(m, QuantLayer))


def is_converted(model: nn.Module) -> bool:
    return any(quantized_layers(model))
