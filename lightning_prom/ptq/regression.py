"""Ridge regression, and the samples of feature maps that it is run on."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Fit(NamedTuple):
    """`covariance` is that of the inputs, with `damping` added to its diagonal."""

    weight: Tensor
    bias: Tensor
    covariance: Tensor
    damping: Tensor


def ridge(
    inputs: Tensor,
    targets: Tensor,
    *,
    shared: float,
    own: float = 0,
    prior: Tensor | None = None,
    has_bias: bool = True,
) -> Fit:
    """inputs @ weightᵀ + bias ≈ targets, with weights near `prior` where the inputs say little.

    Both have a row for each sample, after any axes of groups. Each input is damped by `own` times
    its variance, and by `shared` times the mean variance of them all.

    >>> x = torch.tensor([[0.0], [2.0]])
    >>> fit = ridge(x, 3 * x, shared=0.5)
    >>> round(fit.weight.item(), 3), round(fit.bias.item(), 3)
    (2.0, 1.0)
    """
    mean, target_mean = (side.mean(-2, keepdim=True) * has_bias for side in (inputs, targets))
    centred, samples = inputs - mean, inputs.shape[-2]
    covariance, correlation = centred.mT @ centred / samples, targets.mT @ centred / samples
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    damping = own * variances + shared * variances.mean(-1, keepdim=True) + 1e-10
    variances += damping
    if prior is not None:  # as if it were exact for further samples of white noise
        correlation += prior * damping[..., None, :]
    weight = torch.cholesky_solve(correlation.mT, torch.linalg.cholesky(covariance)).mT
    return Fit(weight, (target_mean - mean @ weight.mT).squeeze(-2), covariance, damping)


def sample_rows(batches: Iterable[Tensor], per_image: float) -> Tensor:
    """The channels at a sample of positions, which is the same for all maps of one size."""
    rows = []
    for maps in batches:
        images, _, height, width = maps.shape
        order = torch.randperm(images * height * width, generator=torch.Generator().manual_seed(0))
        chosen = order[: round(per_image * images)]
        image, row, column = torch.unravel_index(chosen, (images, height, width))
        rows.append(maps[image, :, row, column])
    return torch.cat(rows)
