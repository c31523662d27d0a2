"""Choose ternary codes for what a layer outputs, rather than for each weight alone.

Weights are [groups, inputs, outputs]. With the inputs' covariance H, [groups, inputs, inputs], an
output whose weights are off by e is off by eᵀHe in the mean square. That is what is minimized.
"""

import torch
from torch import Tensor

_BLOCK = 64
_SWEEPS = 2


def ternarize(weight: Tensor, covariance: Tensor, per_channel: bool) -> tuple[Tensor, Tensor]:
    """Codes like `weight`, and scales that broadcast against them."""
    variance = covariance.diagonal(dim1=1, dim2=2)
    scale = _first_scale(weight, variance[..., None], per_channel)

    # The strongest inputs go first, while many others are left to make up for their errors.
    order = variance.mean(0).argsort(descending=True, stable=True)
    weight, covariance = weight[:, order], covariance[:, order][:, :, order]
    codes = _sweep(weight / scale, weight / scale, _feedback_to_later(covariance))
    scale = _best_scale(codes, weight, covariance, per_channel, scale)
    feedback = _feedback_to_all(covariance)
    for _ in range(_SWEEPS):
        codes = _sweep(weight / scale, codes, feedback)
        scale = _best_scale(codes, weight, covariance, per_channel, scale)
    return codes[:, order.argsort()], scale


def _sweep(ideal: Tensor, codes: Tensor, feedback: Tensor) -> Tensor:
    """Round input after input: code i is the nearest to ideal i + Σj feedback[i, j] × error j."""
    codes = codes.clone()
    for start in range(0, ideal.shape[1], _BLOCK):
        # One large product per block leaves only small ones for the loop.
        block = slice(start, start + _BLOCK)
        aims = torch.baddbmm(ideal[:, block], feedback[:, block], ideal - codes)
        old, within = codes[:, block], feedback[:, block, block]
        changes = torch.zeros_like(old)
        rows = (tensor.split(1, dim=1) for tensor in (aims, within, old, changes))
        for aim, pull, code, change in zip(*rows, strict=True):
            new = torch.baddbmm(aim, pull, changes).round_().clamp_(-1, 1)
            torch.sub(code, new, out=change)
            code.copy_(new)
    return codes


def _feedback_to_later(covariance: Tensor) -> Tensor:
    """Error diffusion, as in GPTQ: inputs yet to be rounded take up the errors made so far."""
    factor = torch.linalg.cholesky(covariance.flip(1, 2)).flip(1, 2).mT  # H = factorᵀ factor
    return (factor / factor.diagonal(dim1=1, dim2=2)[..., None]).tril(-1)


def _feedback_to_all(covariance: Tensor) -> Tensor:
    """Coordinate descent: each code becomes the best one given all the others."""
    feedback = covariance / covariance.diagonal(dim1=1, dim2=2)[..., None]
    feedback.diagonal(dim1=1, dim2=2).zero_()
    return feedback


def _first_scale(weight: Tensor, variance: Tensor, per_channel: bool) -> Tensor:
    """Lloyd's iteration, as if the inputs were uncorrelated."""
    size = weight.abs()
    scale = 1.5 * _ratio(size, torch.ones_like(size), per_channel, size.new_ones(()))
    for _ in range(5):
        kept = variance * (size > scale / 2)
        scale = _ratio(kept * size, kept, per_channel, scale)
    return scale


def _best_scale(
    codes: Tensor, weight: Tensor, covariance: Tensor, per_channel: bool, fallback: Tensor
) -> Tensor:
    response = covariance @ codes
    return _ratio(response * weight, response * codes, per_channel, fallback)


def _ratio(above: Tensor, below: Tensor, per_channel: bool, fallback: Tensor) -> Tensor:
    """Σ above / Σ below over the weights that share a scale, where that is a usable scale."""
    dims = (1,) if per_channel else (0, 1, 2)
    ratio = above.sum(dims, keepdim=True) / below.sum(dims, keepdim=True)
    return torch.where(ratio.isfinite() & (ratio > 1e-20), ratio, fallback)
