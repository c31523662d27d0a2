"""Fit one quantized layer, so that its inputs give the outputs of its float twin."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.latent import latent_weights
from lightning_prom.layers import QuantLayer
from lightning_prom.quantizers import Rule, int8, rounded
from lightning_prom.warmstart.rounding import ternarize

_ROWS = 16384
_DAMPING = 0.02
_DAMPING_FEW = 0.2
_MATCH = 1.0
_MIX = True


class LayerFit:
    """The samples seen at one layer, over all its calls, and the fit to them."""

    def __init__(self, layer: QuantLayer, norm: _BatchNorm | None) -> None:
        self.layer, self.norm = layer, norm
        self.groups: int = getattr(layer, "groups", 1)
        self.dtype = torch.promote_types(layer.weight.dtype, torch.float32)
        self.weight = layer.weight.detach().to(self.dtype, copy=True)
        # What can take up a constant error. Without it, the weights have to.
        self.offset = layer.bias if layer.bias is not None else getattr(norm, "running_mean", None)
        self.bias = None if layer.bias is None else layer.bias.detach().clone()
        self.first_offset = None if self.offset is None else self.offset.detach().clone()
        self.features: list[Tensor] = []
        self.targets: list[Tensor] = []
        self.random = torch.Generator().manual_seed(0)

    def observe(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        for input, output in zip(inputs, outputs, strict=True):
            if input.ndim == self.layer._image_dims:
                input, output = input[None], output[None]
            features = self._features(rounded(input.to(self.dtype), int8))
            targets = self._channels_last(output)
            if features.shape[: targets.ndim - 1] != targets.shape[:-1]:
                continue  # the networks chose different regions or images
            places = targets.shape[:-1]
            picks = torch.randperm(places.numel(), generator=self.random)[: _ROWS // len(inputs)]
            index = torch.unravel_index(picks.to(input.device), places)
            features, targets = features[index].flatten(1), targets[index].to(self.dtype)
            finite = (features.sum(1) + targets.sum(1)).isfinite()
            self.features.append(features[finite])
            self.targets.append(targets[finite] - (0 if self.bias is None else self.bias))

    def solve(self) -> None:
        if not any(len(rows) for rows in self.features):
            return
        x, y = (
            torch.cat(rows).unflatten(1, (self.groups, -1)).transpose(0, 1).contiguous()
            for rows in (self.features, self.targets)
        )
        x_mean, y_mean = x.mean(1, keepdim=True), y.mean(1, keepdim=True)
        if self.offset is not None:
            x, y = x.sub_(x_mean), y.sub_(y_mean)
        original = self.weight.flatten(1).unflatten(0, (self.groups, -1)).mT
        rule = self.layer.rule
        identity = torch.eye(x.shape[2], dtype=x.dtype, device=x.device)
        prior = original if rule.is_ternary else identity.expand(self.groups, -1, -1)

        rows, inputs = x.shape[1:]
        covariance = x.mT @ x / rows
        variance = covariance.diagonal(dim1=1, dim2=2)[..., None]
        typical = variance.mean(1, keepdim=True)
        if not rule.is_ternary:
            typical = variance + 1e-3 * typical
        damping = (_DAMPING + _DAMPING_FEW * inputs / rows) * typical + 1e-10
        covariance = covariance + damping * identity
        factor = torch.linalg.cholesky(covariance)
        fitted = torch.cholesky_solve(x.mT @ y / rows + damping * prior, factor)
        if rule.is_ternary:
            codes, scale = ternarize(fitted, covariance, rule is Rule.TERNARY)
            fitted = codes * scale
        elif not _MIX:
            fitted = prior

        wanted = y.square().mean(1, keepdim=True) + (damping * prior.square()).sum(1, keepdim=True)
        got = (fitted * (covariance @ fitted)).sum(1, keepdim=True)
        gain = (wanted / got).sqrt().nan_to_num(1, 1).clamp(0.5, 2) ** _MATCH
        if rule is not Rule.TERNARY_PER_TENSOR:
            fitted = fitted * gain
        weight = (fitted if rule.is_ternary else original @ fitted).mT.reshape(self.weight.shape)
        if rule.is_ternary:
            scale = weight.abs().amax(tuple(range(1, weight.ndim)), keepdim=True)
            weight = latent_weights(weight.sign(), scale, rule)
        self.layer.weight.copy_(weight)
        if self.offset is not None and self.first_offset is not None:
            excess = (x_mean @ fitted - y_mean).flatten()
            self.offset.copy_(self.first_offset + (excess if self.bias is None else -excess))

    def _features(self, input: Tensor) -> Tensor:
        layer = self.layer
        if not layer.rule.is_ternary:
            return self._channels_last(layer._apply_weight(input, self.weight, None))
        if not isinstance(layer, nn.Conv2d):
            return input
        if any(padding := layer._reversed_padding_repeated_twice):
            input = F.pad(input, padding, layer.padding_mode.replace("zeros", "constant"))
        windows = zip(layer.kernel_size, layer.stride, layer.dilation, strict=True)
        for axis, (size, stride, dilation) in enumerate(windows, start=2):
            input = input.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
        return input.movedim(1, 3)

    def _channels_last(self, output: Tensor) -> Tensor:
        return output.movedim(1, -1) if isinstance(self.layer, nn.Conv2d) else output
