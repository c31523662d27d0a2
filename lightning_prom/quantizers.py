"""PROM's rounding rules. Each splits a tensor into whole-number codes and a scale.

Codes are held in a floating dtype, so that PyTorch can convolve them. Scales broadcast against
the codes and are float32 (float64 for float64 input). Ties round to even.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from lightning_prom.cuda import Fused, fuses
from lightning_prom.runtime.trits import TERMS_OF_RULE, largest_code

EPSILON = 1e-5
"""The floor under every mean or maximum, so that an all-zero row or image divides safely."""

Quantizer = Callable[[Tensor], tuple[Tensor, Tensor]]


def ternary(weight: Tensor, per_channel: bool = True) -> tuple[Tensor, Tensor]:
    """scale = mean|w| of each output channel, codes = clip(round(w / scale), −1, 1).

    >>> ternary(torch.tensor([[0.9, -0.1, -0.5]]))
    (tensor([[ 1., -0., -1.]]), tensor([[0.5000]]))
    """
    weight = _widened(weight)
    dims = tuple(range(1 if per_channel else 0, weight.ndim))
    scale = weight.abs().mean(dims, keepdim=True).clamp_(min=EPSILON)
    return (weight / scale).round_().clamp_(-1, 1), scale


def int8(values: Tensor) -> tuple[Tensor, Tensor]:
    """scale = max|v| / 127 of each slice `values[i]`, codes = round(v × (127 / max|v|)).

    A slice is an output channel of a weight, or one image of a batch of activations.

    >>> int8(torch.tensor([[2.54, -1.0, 0.005]]))
    (tensor([[127., -50.,   0.]]), tensor([[0.0200]]))
    """
    return absmax(values, 127)


def absmax(values: Tensor, largest: int) -> tuple[Tensor, Tensor]:
    """The same with codes up to ±`largest`. Up to ±4 or ±13, they are sums of ternary terms.

    Nothing is clipped, so each weight stays within half a step of its latent one.

    >>> absmax(torch.tensor([[2.0, -0.9, 0.2]]), 4)
    (tensor([[ 4., -2.,  0.]]), tensor([[0.5000]]))
    """
    multiplier, scale = _absmax_factors(_in_memory_order(values), largest)
    return _codes(values, multiplier), scale


class Rule(str, Enum):
    """How a layer rounds its weights. Stored data relies on these values and on their order."""

    INT8 = "int8"
    TERNARY = "ternary"
    TERNARY_PER_TENSOR = "ternary-per-tensor"
    TWO_TERMS = "ternary-2-terms"
    THREE_TERMS = "ternary-3-terms"

    def __str__(self) -> str:
        return self.value

    @property
    def is_ternary(self) -> bool:
        """Whether its weights need no multiplication, with any number of terms."""
        return self is not Rule.INT8

    @property
    def terms(self) -> int:
        """A ternary code is t0 + 3·t1 + 9·t2, cut off after so many terms."""
        return TERMS_OF_RULE.get(self.value, 1)

    @property
    def largest_code(self) -> int:
        return largest_code(self.terms) if self.is_ternary else 127

    def quantize(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        if self.largest_code > 1:
            return absmax(weight, self.largest_code)
        return ternary(weight, per_channel=self is Rule.TERNARY)


def rounded(values: Tensor, quantizer: Quantizer) -> Tensor:
    """codes × scale, with the straight-through gradient: d rounded / d values = 1."""
    return _Rounded.apply(values, quantizer)


def codes_and_scale(values: Tensor, quantizer: Quantizer) -> tuple[Tensor, Tensor]:
    """The two apart, with the same gradient for their product: d codes / d values = 1 / scale."""
    return _CodesAndScale.apply(values, quantizer)


class _Rounded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, quantizer: Quantizer) -> Tensor:
        if quantizer is int8 and fuses(values):
            return _fused_int8(values)
        codes, scale = quantizer(values)
        return _apart(_dequantized(codes, scale, values.dtype))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad, None


class _CodesAndScale(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, quantizer: Quantizer) -> tuple[Tensor, Tensor]:
        codes, scale = quantizer(values)
        ctx.save_for_backward(scale)
        ctx.mark_non_differentiable(scale)
        return _apart(codes), scale

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, None]:
        return grad / ctx.saved_tensors[0], None


def _absmax_factors(values: Tensor, largest: int) -> tuple[Tensor, Tensor]:
    """For each slice, the factor from values to codes, and the one back."""
    # Two reductions read less memory than abs() and one, and aminmax is slow on a CPU.
    rows = values.flatten(1)
    peak = _widened(torch.maximum(rows.amax(1), -rows.amin(1))).clamp_(min=EPSILON)
    peak = peak.view(-1, *[1] * (values.ndim - 1))
    return torch.full_like(peak, largest) / peak, peak / largest


def _codes(values: Tensor, multiplier: Tensor) -> Tensor:
    return (_widened(values) * multiplier).round_()


def _dequantized(codes: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    return codes.mul_(scale).to(dtype)


@Fused
def _round_trip(values: Tensor, multiplier: Tensor, scale: Tensor) -> Tensor:
    return _dequantized(_codes(values, multiplier), scale, values.dtype)


def _fused_int8(values: Tensor) -> Tensor:
    """The factors are left out of the kernel, in which a division would be approximate."""
    ordered = _in_memory_order(values)
    rows = ordered.flatten(1)
    result = _round_trip(rows, *_absmax_factors(rows, 127)).view(ordered.shape)
    return result if ordered is values else result.movedim(-1, 1)


def _in_memory_order(values: Tensor) -> Tensor:
    """A compiled reduction follows the order of the axes, however the values lie."""
    return values.movedim(1, -1) if values.ndim == 4 and values.stride(1) == 1 else values


def _apart(output: Tensor) -> Tensor:
    """Compiled by PyTorch 2.11, a Function gives no gradient if its output was made in place."""
    return output.clone() if torch.compiler.is_compiling() else output


def _widened(values: Tensor) -> Tensor:
    """Half precision can hold neither 127 / EPSILON nor a product exact enough to round."""
    return values.to(torch.promote_types(values.dtype, torch.float32))
