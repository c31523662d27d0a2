"""Choose codes for what a layer outputs, rather than for each weight alone.

Weights are [outputs, inputs]. With the inputs' covariance H, an output whose weights are off by e
is off by eᵀHe in the mean square. Both solvers minimize that. `admm` gets lower, and `gptq` is far
quicker. Codes go up to ±`largest`, which is above 1 for several terms. Only `gptq` does those.
"""

import torch
from torch import Tensor

_BLOCK, _SWEEPS = 64, 2
_HEADROOM = 0.92, 1.45  # moving errors elsewhere needs larger steps than plain rounding does
_HEADROOM_OF_TERMS = 0.75, 1.3
_MOST_TRIES, _WEIGHTS_PER_SEARCH = 64, 800_000
_ROUNDS, _FIRST_PULL, _LAST_PULL = 60, 0.03, 2
_CLIPPINGS = [0.93**step for step in range(20)]  # the shares of the largest weight that are tried


def nearest_codes(values: Tensor, largest: int = 1) -> Tensor:
    return values.round().clamp_(-largest, largest)


def with_peaks(values: Tensor, largest: int) -> Tensor:
    """With each output's largest value at ±`largest`, as `latent_weights` needs for several terms.

    >>> with_peaks(torch.tensor([[1.0, -3.0], [0.0, 0.0]]), 4)
    tensor([[ 1., -4.],
            [ 0.,  0.]])
    """
    rows = values.flatten(1)
    places = rows.abs().argmax(1, keepdim=True)
    return rows.scatter(1, places, largest * rows.gather(1, places).sign()).view(values.shape)


def clipping_scale(
    weight: Tensor, largest: int, importance: Tensor | float = 1, dims: tuple[int, ...] = ()
) -> Tensor:
    """`lloyd_scale` for several terms, where its iteration would hardly move: this one searches."""
    dims = dims or tuple(range(1, weight.ndim))
    widest = (weight.abs().amax(dims, keepdim=True) / largest).clamp(min=1e-12)

    def error(scale: Tensor) -> Tensor:
        misses = nearest_codes(weight / scale, largest) * scale - weight
        return (importance * misses.square()).sum(dims, keepdim=True)

    errors = torch.stack([error(share * widest) for share in _CLIPPINGS])
    return widest * widest.new_tensor(_CLIPPINGS)[errors.argmin(0)]


def lloyd_scale(
    weight: Tensor, importance: Tensor | float = 1, dims: tuple[int, ...] | None = None
) -> Tensor:
    """The scale at which plain rounding errs least. It is shared along `dims`, or by each output.

    >>> lloyd_scale(torch.tensor([[0.1, 2.0, -4.0, 0.0]]))
    tensor([[3.]])
    """
    dims = dims or tuple(range(1, weight.ndim))
    scale = (1.5 * weight.abs().mean(dims, keepdim=True)).clamp(min=1e-12)
    for _ in range(6):
        codes = nearest_codes(weight / scale)
        scale = _best_scale(codes, weight, importance * codes, dims, scale)
    return scale


def inner(one: Tensor, other: Tensor, covariance: Tensor) -> Tensor:
    """The covariance of the outputs that each pair of rows gives. It is made to be positive."""
    return (one @ covariance * other).sum(-1).clamp(min=1e-20)


def gptq(
    weight: Tensor, covariance: Tensor, per_channel: bool, largest: int = 1
) -> tuple[Tensor, Tensor]:
    """Codes and scales, by GPTQ and then coordinate descent. All have a first axis of groups."""
    variance = covariance.diagonal(dim1=1, dim2=2)
    # The strongest inputs go first, while many others are left to make up for their errors.
    order = variance.mean(0).argsort(descending=True, stable=True)
    weight, covariance = weight.mT[:, order], covariance[:, order][:, :, order]
    dims = (1,) if per_channel else (0, 1, 2)
    if largest == 1:
        scale = lloyd_scale(weight, variance[:, order, None], dims)
        codes, scale = _descend(weight, covariance, scale, dims, largest, None)
    else:
        codes, scale = _best_of_scales(weight, covariance, largest)
    return codes[:, order.argsort()].mT, scale.mT


def admm(weight: Tensor, covariance: Tensor) -> Tensor:
    """Codes for a scale of each row's own, by the alternating direction method of multipliers.

    Float weights are drawn ever harder towards their rounded copy. They give way first along the
    directions that matter least. Small layers afford to try several scales, and keep the best.
    """
    ideal = weight / (_headrooms(weight, *_HEADROOM)[:, None, None] * lloyd_scale(weight))
    sizes, directions = torch.linalg.eigh(covariance / covariance.diagonal().mean())
    codes, dual = nearest_codes(ideal), torch.zeros_like(ideal)
    growth = (_LAST_PULL / _FIRST_PULL) ** (1 / _ROUNDS)
    for pull in (_FIRST_PULL * growth**index for index in range(_ROUNDS)):
        way = (codes - dual - ideal) @ directions * (pull / (sizes.clamp(min=0) + pull))
        aim = ideal + way @ directions.T + dual
        codes = nearest_codes(aim)
        dual = (aim - codes) / growth
    likeness = inner(codes, weight, covariance) / inner(codes, codes, covariance).sqrt()
    return codes[likeness.argmax(0), torch.arange(len(weight))]


def _best_of_scales(weight: Tensor, covariance: Tensor, largest: int) -> tuple[Tensor, Tensor]:
    """For several terms. The smallest layers lose the most, and afford to try the most scales."""
    outputs, importance = weight.shape[2], covariance.diagonal(dim1=1, dim2=2)[..., None]
    headroom = _headrooms(weight, *_HEADROOM_OF_TERMS).repeat_interleave(outputs)
    tries = len(headroom) // outputs
    scale = clipping_scale(weight, largest, importance, (1,)).repeat(1, 1, tries) * headroom
    weight = weight.repeat(1, 1, tries)
    # Each output's largest weight takes the largest code, and the others make up for that.
    places = weight.abs().argmax(1, keepdim=True)
    pinned = torch.zeros_like(weight).scatter(1, places, weight.gather(1, places).sign())
    codes, scale = _descend(weight, covariance, scale, (1,), largest, pinned)
    misses = codes * scale - weight
    errors = (covariance @ misses * misses).sum(1, keepdim=True).unflatten(2, (tries, outputs))
    best = errors.argmin(2) * outputs + torch.arange(outputs, device=weight.device)
    return codes.take_along_dim(best, 2), scale.take_along_dim(best, 2)


def _headrooms(weight: Tensor, low: float, high: float) -> Tensor:
    """Factors for a scale, evenly spread, and as many as a layer of this size affords."""
    tries = min(max(_WEIGHTS_PER_SEARCH // weight.numel(), 1), _MOST_TRIES)
    return low + (high - low) * (torch.arange(tries, device=weight.device) + 0.5) / tries


def _descend(
    weight: Tensor,
    covariance: Tensor,
    scale: Tensor,
    dims: tuple[int, ...],
    largest: int,
    pinned: Tensor | None,
) -> tuple[Tensor, Tensor]:
    codes = weight / scale
    for feedback in (_feedback_to_later(covariance), *[_feedback_to_all(covariance)] * _SWEEPS):
        codes = _sweep(weight / scale, codes, feedback, largest, pinned)
        scale = _best_scale(codes, weight, covariance @ codes, dims, scale)
    return codes, scale


def _sweep(
    ideal: Tensor, codes: Tensor, feedback: Tensor, largest: int, pinned: Tensor | None
) -> Tensor:
    """Round input after input: code i is the nearest to ideal i + Σj feedback[i, j] × error j.

    Here the weights are [groups, inputs, outputs], so that an input's are contiguous. Where
    `pinned` is ±1, the code is ±`largest`.
    """
    codes = codes.clone()
    for start in range(0, ideal.shape[1], _BLOCK):
        # One large product per block leaves only small ones for the loop.
        block = slice(start, start + _BLOCK)
        aims = torch.baddbmm(ideal[:, block], feedback[:, block], ideal - codes)
        if pinned is not None:
            aims = torch.where(pinned[:, block] == 0, aims, pinned[:, block] * torch.inf)
        old, within = codes[:, block], feedback[:, block, block]
        changes = torch.zeros_like(old)
        rows = (tensor.split(1, dim=1) for tensor in (aims, within, old, changes))
        for aim, pull, code, change in zip(*rows, strict=True):
            new = nearest_codes(torch.baddbmm(aim, pull, changes), largest)
            torch.sub(code, new, out=change)
            code.copy_(new)
    return codes


def _feedback_to_later(covariance: Tensor) -> Tensor:
    """Error diffusion: inputs yet to be rounded take up the errors made so far."""
    factor = torch.linalg.cholesky(covariance.flip(1, 2)).flip(1, 2).mT  # H = factorᵀ factor
    return (factor / factor.diagonal(dim1=1, dim2=2)[..., None]).tril(-1)


def _feedback_to_all(covariance: Tensor) -> Tensor:
    """Coordinate descent: each code becomes the best one given all the others."""
    feedback = covariance / covariance.diagonal(dim1=1, dim2=2)[..., None]
    feedback.diagonal(dim1=1, dim2=2).zero_()
    return feedback


def _best_scale(
    codes: Tensor, weight: Tensor, response: Tensor, dims: tuple[int, ...], fallback: Tensor
) -> Tensor:
    """By least squares, where that gives a usable scale. `response` is H applied to the codes."""
    scale = (response * weight).sum(dims, keepdim=True) / (response * codes).sum(dims, keepdim=True)
    return torch.where(scale.isfinite() & (scale > 1e-12), scale, fallback)
