"""Fit a known family's 1×1 convolutions one by one, each to the outputs that it should give.

A layer is fitted just before it runs, so it also makes up for the errors of those before it.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.ptq.channels import connections, is_pointwise
from lightning_prom.ptq.families import module_names, outline_of
from lightning_prom.ptq.folding import FoldedLayer
from lightning_prom.ptq.inheritance import Correspondence
from lightning_prom.ptq.regression import ridge, sample_rows
from lightning_prom.ptq.solvers import admm, inner
from lightning_prom.ptq.walk import Walk

_REFIT_ROWS = 8000  # of each map, in all images together
_ROWS_PER_IMAGE = 49  # a coarse map gives all its positions, and a fine one a sample
_SPARSEST = 8  # even the finest maps come from one in so many of the images


@torch.no_grad()
def refit(
    network: nn.Module, source: nn.Module, taken: Correspondence, batches: Sequence[Tensor]
) -> None:
    """Make up for the channels that a narrowed network lost. Both are float, in eval mode.

    Dropping a quarter of a MobileNetV2's channels leaves nothing of its accuracy. But channels
    overlap, so least squares can recover much of each lost one from the others.
    """
    places = connections(outline_of(network))
    units = {unit.conv: unit for unit in taken.units if is_pointwise(unit.conv)}
    per_image = _REFIT_ROWS / sum(map(len, batches))
    with Walk({conv: taken.units[unit].conv for conv, unit in units.items()}) as walk:
        for batch in batches:
            walk.add(network, source, batch)
        for conv in walk:
            inputs, targets = _samples(conv, walk, per_image)
            kept = taken.channel_maps[places[units[conv]][1]].source
            weight = conv.weight[:, :, 0, 0]
            fit = ridge(inputs, targets[:, kept], own=0.1, shared=0.01, prior=weight)
            weight.copy_(fit.weight)
            units[conv].norm.get_buffer("running_mean").sub_(fit.bias)


@torch.no_grad()
def solve_codes(
    folded: nn.Module, unfolded: nn.Module, batches: Iterator[Tensor], images: int
) -> None:
    """Make a folded network ternary, so that each layer keeps the outputs that it had in float.

    A widened network has spare channels, which give each layer many ways to compute nearly the same
    outputs. Finding a ternary one takes changes to many weights at once, which ADMM finds and noisy
    gradients do not. `unfolded` is the network that was folded.
    """
    known, names, parts = outline_of(unfolded), module_names(unfolded), dict(folded.named_modules())
    ours = {module: parts[name] for module, name in names.items() if name in parts}
    ends = [unit for block in known.blocks for unit in (block.branch[-1], block.shortcut) if unit]
    summands = {ours.get(unit.conv) for unit in ends}
    # The walk also stops at a marker before each block, where it sees both networks' inputs.
    chain = nn.Sequential(*(ours[module] for module in known.entrance))
    is_residual: dict[nn.Module, bool] = {}
    for block in known.blocks:
        is_residual[marker := nn.Identity()] = block.is_residual
        chain.extend([marker, ours[block.module]])
    if known.tail:
        chain.append(ours[known.tail.conv])
    reference = copy.deepcopy(chain)
    twins = dict(zip(chain.modules(), reference.modules(), strict=True))
    layers = [m for m in twins if isinstance(m, nn.Conv2d) and is_pointwise(m)]

    with Walk({module: twins[module] for module in (*is_residual, *layers)}) as walk:
        walk.add(chain, reference, next(batches))
        for stop in walk:
            if stop in is_residual:
                # Coarse maps need the most images. Drawing them only then keeps the memory small.
                while not _are_enough(walk.inputs, images):
                    walk.add(chain, reference, next(batches))
                per_image = _ROWS_PER_IMAGE * images / sum(map(len, walk.inputs))
                error = sample_rows(map(torch.sub, walk.outputs, walk.inputs), per_image)
                owed = error if is_residual[stop] else 0
                continue
            inputs, targets = _samples(stop, walk, per_image)
            if stop in summands:  # it also makes up for the error of what it is added to
                owed = _fit_layer(stop, inputs, targets + owed, keeps_variance=False)
            else:
                _fit_layer(stop, inputs, targets, keeps_variance=True)


def _samples(conv: Any, walk: Walk, per_image: float) -> tuple[Tensor, Tensor]:
    """The layer's inputs and its twin's outputs, at the same positions."""
    down, across = conv.stride
    inputs = (maps[..., ::down, ::across] for maps in walk.inputs)
    return sample_rows(inputs, per_image), sample_rows(walk.outputs, per_image)


def _are_enough(maps: list[Tensor], images: int) -> bool:
    """A block may halve the sides of its map, which leaves a quarter of the positions."""
    count, positions = sum(map(len, maps)), sum(map_[:, 0].numel() for map_ in maps)
    has_rows = positions >= 4 * _ROWS_PER_IMAGE * images and count >= images / _SPARSEST
    return has_rows or count >= images


def _fit_layer(layer: FoldedLayer, inputs: Tensor, targets: Tensor, keeps_variance: bool) -> Tensor:
    """Returns what its outputs still lack.

    Least squares shrinks what it cannot predict. Before a ReLU that would shut channels off, so
    there the outputs keep the targets' variance.
    """
    weight = (layer.weight * layer.unit).flatten(1)
    damping = 0.01 + inputs.shape[1] / len(inputs)
    fit = ridge(inputs, targets, own=damping, shared=0.1 * damping, prior=weight)
    codes = _codes_of_duplicates(fit.weight, fit.covariance, _first_alike(weight))
    sums = (inputs - inputs.mean(0)) @ codes.T
    if keeps_variance:
        scale = (targets.var(0) / sums.var(0).clamp(min=1e-20)).sqrt()
    else:
        scale = inner(codes, fit.weight, fit.covariance) / inner(codes, codes, fit.covariance)
    layer.weight.copy_(codes.view_as(layer.weight))
    layer.unit.copy_(scale.view_as(layer.unit))
    layer.input_mean.copy_(inputs.mean(0))
    layer.centre.copy_(targets.mean(0))
    return targets - layer.centre - sums * scale


def _codes_of_duplicates(weight: Tensor, covariance: Tensor, first: Tensor) -> Tensor:
    """A duplicated output errs the other way than its original, so that their errors cancel."""
    is_first = first == torch.arange(len(first))
    codes = weight.new_zeros(weight.shape)
    codes[is_first] = admm(weight[is_first], covariance)
    if not is_first.all():
        wanted, rounded = weight[~is_first], codes[first[~is_first]]
        scale = (inner(wanted, wanted, covariance) / inner(rounded, rounded, covariance)).sqrt()
        codes[~is_first] = admm(2 * wanted - scale[:, None] * rounded, covariance)
    return codes


def _first_alike(weight: Tensor) -> Tensor:
    """For each row, the first that points the same way.

    >>> _first_alike(torch.tensor([[1.0, 2.0], [0.0, 0.0], [3.0, 6.0], [-1.0, -2.0]]))
    tensor([0, 1, 0, 3])
    """
    rows = F.normalize(weight, dim=1)
    return (rows @ rows.T > 0.9999).fill_diagonal_(True).byte().argmax(1)
