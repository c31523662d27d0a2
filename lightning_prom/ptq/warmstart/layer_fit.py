"""Fit one quantized layer, so that its inputs give the outputs of its float twin.

The inputs already carry the errors of earlier layers, so the fit also undoes part of those. A
ternary layer is regressed on its inputs. An int8 layer has far more inputs and little error of its
own, so it is regressed on its own outputs, and the mixture found is folded into its weights.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.layers import CONVS, QuantLayer
from lightning_prom.models.latent import latent_weights
from lightning_prom.ptq.equalization import by_column, channel_peaks, even_factors
from lightning_prom.ptq.regression import ridge
from lightning_prom.ptq.solvers import gptq
from lightning_prom.quantizers import Rule, int8, rounded

_SAMPLES = 16384  # pixels for each call of a layer, drawn from all the images
_MOST_MIXED = 2048  # a mixture's cost is cubic in the outputs
# The pull towards the float weights, relative to the inputs' variance.
_DAMPING = 0.02
_DAMPING_IF_SCARCE = 0.2  # added when there are only as many samples as unknowns


class Offset(NamedTuple):
    """A tensor that can take up a constant error in a layer's output."""

    tensor: Tensor
    original: Tensor
    sign: int

    @classmethod
    def of(cls, layer: QuantLayer, norm: _BatchNorm | None) -> "Offset | None":
        if layer.bias is not None:
            return cls(layer.bias, layer.bias.clone(), -1)
        if norm is not None and norm.running_mean is not None:
            return cls(norm.running_mean, norm.running_mean.clone(), +1)
        return None


class LayerFit:
    """The samples seen by one weight tensor, and the fit to them."""

    def __init__(
        self, layer: QuantLayer, twin: Any, norm: _BatchNorm | None, is_tied: bool
    ) -> None:
        """Other layers use a weight that `is_tied`, so nothing of this layer's own may change."""
        self._layer, self._offset = layer, None if is_tied else Offset.of(layer, norm)
        self._equalizes = layer.input_factors is not None and not is_tied
        self._dtype = torch.promote_types(layer.weight.dtype, torch.float32)
        self._float_weight: Tensor = twin.weight
        self._groups: int = getattr(layer, "groups", 1)
        if not layer.rule.is_ternary and len(layer.weight) > _MOST_MIXED * self._groups:
            self._groups = len(layer.weight)
        self._samples: list[tuple[Tensor, Tensor]] = []
        self._random = torch.Generator().manual_seed(0)

    def observe(
        self, layer: QuantLayer, twin: Any, inputs: list[Tensor], outputs: list[Tensor]
    ) -> None:
        """Sample each batch's input to the layer, and the twin's output at the same pixels."""
        if self._equalizes and not self._samples:
            self._equalize(layer, twin, inputs)
        for input, output in zip(inputs, outputs, strict=True):
            if input.ndim == layer._image_dims:
                input, output = input[None], output[None]
            if not input.numel():
                continue
            x = self._regressors(layer, rounded(layer.equalized(input).to(self._dtype), int8))
            y = _channels_last(layer, output)
            pixels = y.shape[:-1]
            if x.shape[: len(pixels)] != pixels:  # as when a detector's two copies disagree
                continue
            picks = torch.randperm(pixels.numel(), generator=self._random, device="cpu")
            index = torch.unravel_index(picks[: _SAMPLES // len(inputs)].to(x.device), pixels)
            x, y = x[index].flatten(1), y[index].to(self._dtype)
            if twin.bias is not None:
                y -= twin.bias
            finite = (x.sum(1) + y.sum(1)).isfinite()
            if finite.any():
                self._samples.append((x[finite], y[finite]))

    def forget(self) -> None:
        self._samples.clear()

    def solve(self) -> None:
        """Write the weights, and the offset, that suit the samples so far."""
        if not self._samples:
            return
        # Samples are [groups, pixels, channels], and weights [groups, outputs, inputs].
        x, y = (
            torch.cat(side).unflatten(1, (self._groups, -1)).transpose(0, 1).contiguous()
            for side in zip(*self._samples, strict=True)
        )
        rule, shape = self._layer.rule, self._float_weight.shape
        weight = self._float_weight.to(self._dtype).flatten(1).unflatten(0, (self._groups, -1))
        prior = weight if rule.is_ternary else torch.eye(x.shape[-1]).to(x)
        solver = "cpu" if x.is_mps else x.device  # Apple's GPUs lack the Cholesky solves
        problem = (tensor.to(solver) for tensor in (x, y, prior))
        fitted = _regress(*problem, rule=rule, has_bias=self._offset is not None).to(x.device)
        if rule.terms > 1:  # codes × scale are their own latent weights
            self._layer.weight.copy_(fitted.reshape(shape))
        elif rule.is_ternary:
            weight = fitted.reshape(shape)
            scale = weight.abs().amax(tuple(range(rule is Rule.TERNARY, weight.ndim)), keepdim=True)
            self._layer.weight.copy_(latent_weights(weight.sign(), scale, rule))
        else:
            self._layer.weight.copy_((fitted @ weight).reshape(shape))
        if self._offset is not None:
            excess = (x.mean(1, keepdim=True) @ fitted.mT - y.mean(1, keepdim=True)).flatten()
            self._offset.tensor.copy_(self._offset.original + self._offset.sign * excess)

    def _equalize(self, layer: Any, twin: Any, inputs: list[Tensor]) -> None:
        weight = twin.weight
        if getattr(twin, "input_factors", None) is not None:
            weight = weight * by_column(layer, twin.input_factors)
        peaks = torch.stack([channel_peaks(layer, input) for input in inputs]).amax(0)
        layer.input_factors.copy_(even_factors(layer, weight, peaks))
        self._float_weight = weight / by_column(layer, layer.input_factors)

    def _regressors(self, layer: QuantLayer, input: Tensor) -> Tensor:
        """For each output pixel, the values from which it is to be predicted."""
        if not layer.rule.is_ternary:
            weight = self._float_weight.to(self._dtype)
            return _channels_last(layer, layer._apply_weight(input, weight, None))
        return _patches(layer, input) if isinstance(layer, CONVS) else input


def _regress(x: Tensor, y: Tensor, prior: Tensor, *, rule: Rule, has_bias: bool) -> Tensor:
    """A matrix m with x @ mᵀ ≈ y, near `prior` where x says little, and ternary if the rule is."""
    damping = _DAMPING + _DAMPING_IF_SCARCE * x.shape[2] / x.shape[1]
    if rule.is_ternary:
        fit = ridge(x, y, shared=damping, prior=prior, has_bias=has_bias)
        per_channel = rule is not Rule.TERNARY_PER_TENSOR
        fitted = torch.mul(*gptq(fit.weight, fit.covariance, per_channel, rule.largest_code))
    else:  # outputs that a batch norm has yet to scale differ by any factor
        fit = ridge(x, y, own=damping, shared=1e-3 * damping, prior=prior, has_bias=has_bias)
        fitted = fit.weight

    # Least squares shrinks what it cannot predict. Over many layers, the signal would fade.
    power = y.var(1, correction=0) if has_bias else y.square().mean(1)
    wanted = power[..., None] + prior.square() @ fit.damping[..., None]
    got = (fitted @ fit.covariance * fitted).sum(2, keepdim=True)
    if rule is Rule.TERNARY_PER_TENSOR:
        wanted, got = wanted.sum(), got.sum()
    return fitted * (wanted / got).sqrt().nan_to_num(1).clamp(0.5, 2)


def _patches(conv: Any, input: Tensor) -> Tensor:
    """A view of what the kernel covers: [image, row, column, channel, kernel row, column]."""
    if any(padding := conv.padding_for(input)):
        input = F.pad(input, padding, conv.padding_mode.replace("zeros", "constant"))
    windows = zip(conv.kernel_size, conv.stride, conv.dilation, strict=True)
    for axis, (size, stride, dilation) in enumerate(windows, start=2):
        input = input.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return input.movedim(1, conv._image_dims)


def _channels_last(layer: QuantLayer, output: Tensor) -> Tensor:
    return output.movedim(1, -1) if isinstance(layer, CONVS) else output
