"""The ternary weights with which a folded 1×1 convolution comes nearest to given outputs.

Weights are [outputs, inputs]. With the inputs' covariance H, an output whose weights are off by e
is off by eᵀHe in the mean square. Errors are therefore free along directions that no input takes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_prom.ptq.repeats import nearest_scale
from lightning_prom.training.distillation.folding import FoldedLayer

_RIDGE = 0.01
_HEADROOM = 0.92, 1.45  # moving errors elsewhere needs larger steps than plain rounding does
_MOST_TRIES, _WEIGHTS_PER_SEARCH = 64, 800_000
_ROUNDS, _FIRST_PULL, _LAST_PULL = 60, 0.03, 2


def fit_layer(layer: FoldedLayer, inputs: Tensor, targets: Tensor, keeps_variance: bool) -> None:
    """Both have a row for each sample. The inputs carry the errors of earlier layers.

    Least squares shrinks what it cannot predict. Before a ReLU that would shut channels off, so
    there the outputs keep the targets' variance.
    """
    weight, mean = (layer.weight * layer.unit).flatten(1), inputs.mean(0)
    inputs = inputs - mean
    covariance = inputs.T @ inputs / len(inputs)
    variances = covariance.diagonal() + 0.1 * covariance.diagonal().mean() + 1e-12
    damped = covariance + torch.diag((_RIDGE + len(mean) / len(inputs)) * variances)
    missing = inputs.T @ targets / len(inputs) - covariance @ weight.T
    ideal = weight + torch.linalg.solve(damped, missing).T

    codes = _codes_of_repeats(ideal, damped, _first_alike(weight))
    if keeps_variance:
        scale = (targets.var(0, correction=0) / _inner(codes, codes, covariance)).sqrt()
    else:
        scale = _inner(codes, ideal, damped) / _inner(codes, codes, damped)
    layer.weight.copy_(codes.view_as(layer.weight))
    layer.unit.copy_(scale.view_as(layer.unit))
    layer.input_mean.copy_(mean)
    layer.centre.copy_(targets.mean(0))


def nearest_codes(weight: Tensor, covariance: Tensor) -> Tensor:
    """For a scale of each row's own. Small layers afford several tries, and keep the best."""
    tries = min(max(_WEIGHTS_PER_SEARCH // weight.numel(), 1), _MOST_TRIES)
    low, high = _HEADROOM
    headroom = low + (high - low) * (torch.arange(tries) + 0.5) / tries
    codes = _search(weight / (headroom[:, None, None] * nearest_scale(weight)), covariance)
    likeness = _inner(codes, weight, covariance) / _inner(codes, codes, covariance).sqrt()
    return codes[likeness.argmax(0), torch.arange(len(weight))]


def _search(weight: Tensor, covariance: Tensor) -> Tensor:
    """By the alternating direction method of multipliers (ADMM), for a scale of 1.

    Float weights are drawn ever harder towards their rounded copy. They give way first along the
    directions that matter least.
    """
    sizes, directions = torch.linalg.eigh(covariance / covariance.diagonal().mean())
    codes, debt = weight.round().clamp(-1, 1), torch.zeros_like(weight)
    growth = (_LAST_PULL / _FIRST_PULL) ** (1 / _ROUNDS)
    for pull in (_FIRST_PULL * growth**index for index in range(_ROUNDS)):
        way = (codes - debt - weight) @ directions * (pull / (sizes.clamp(min=0) + pull))
        aim = weight + way @ directions.T + debt
        codes = aim.round().clamp(-1, 1)
        debt = (aim - codes) / growth
    return codes


def _codes_of_repeats(weight: Tensor, covariance: Tensor, first: Tensor) -> Tensor:
    """A repeated output errs the other way than its original, so that their errors cancel."""
    is_first = first == torch.arange(len(first))
    codes = torch.zeros_like(weight)
    codes[is_first] = nearest_codes(weight[is_first], covariance)
    if not is_first.all():
        wanted, rounded = weight[~is_first], codes[first[~is_first]]
        scale = (_inner(wanted, wanted, covariance) / _inner(rounded, rounded, covariance)).sqrt()
        codes[~is_first] = nearest_codes(2 * wanted - scale[:, None] * rounded, covariance)
    return codes


def _first_alike(weight: Tensor) -> Tensor:
    """For each row, the first that points the same way.

    >>> _first_alike(torch.tensor([[1.0, 2.0], [0.0, 0.0], [3.0, 6.0], [-1.0, -2.0]]))
    tensor([0, 1, 0, 3])
    """
    rows = F.normalize(weight, dim=1)
    return (rows @ rows.T > 0.9999).fill_diagonal_(True).byte().argmax(1)


def _inner(one: Tensor, other: Tensor, covariance: Tensor) -> Tensor:
    """The covariance of the outputs that each pair of rows gives. It is made to be positive."""
    return (one @ covariance * other).sum(-1).clamp(min=1e-20)
