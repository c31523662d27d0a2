"""A narrower heir makes up for the channels that it lost, with those that it kept.

Dropping a quarter of a MobileNetV2's channels leaves nothing of its accuracy. But channels overlap,
so least squares can recover much of each lost one from the others.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from lightning_prom.ptq.channels import is_pointwise, wiring
from lightning_prom.ptq.families import Unit, outline
from lightning_prom.ptq.inheritance import Legacy

_POSITIONS = 8000  # of each map, in all images together
_RIDGE, _LEAST_RIDGE = 0.1, 0.01  # of a channel's own variance, and of the mean one


@torch.no_grad()
def refit(heir: nn.Module, relative: nn.Module, legacy: Legacy, batches: Sequence[Tensor]) -> None:
    """Fit each 1×1 convolution to the outputs of its counterpart. Both are float, in eval mode.

    A layer is fitted just before it runs, so it also makes up for the errors of those before it.
    """
    known = outline(heir)
    assert known is not None
    images = torch.cat([batch for batch in batches if batch.shape[1:] == batches[0].shape[1:]])
    wires, targets = wiring(known), {}

    def note(unit: Unit, conv: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        targets[unit] = sampled_rows(output)[:, legacy.repeats[wires[unit][1]].source]

    def fit(unit: Unit, conv: nn.Module, inputs: tuple[Tensor]) -> None:
        down, across = unit.conv.stride
        _fit(unit, sampled_rows(inputs[0][..., ::down, ::across]), targets.pop(unit))

    with ExitStack() as hooks:
        for unit, source in legacy.units.items():
            if is_pointwise(unit.conv):
                hooks.enter_context(source.conv.register_forward_hook(partial(note, unit)))
                hooks.enter_context(unit.conv.register_forward_pre_hook(partial(fit, unit)))
        relative(images.clone())
        heir(images)


def sampled_rows(maps: Tensor, count: int = _POSITIONS) -> Tensor:
    """The channels at a sample of positions, which is the same for all maps of one size."""
    images, _, height, width = maps.shape
    order = torch.randperm(images * height * width, generator=torch.Generator().manual_seed(0))
    image, row, column = torch.unravel_index(order[:count], (images, height, width))
    return maps[image, :, row, column]


def _fit(unit: Unit, inputs: Tensor, targets: Tensor) -> None:
    """Ridge regression towards the inherited weights. The norm takes the offset."""
    weight, centred = unit.conv.weight[:, :, 0, 0], inputs - inputs.mean(0)
    covariance = centred.T @ centred
    variances = covariance.diagonal()
    variances += _RIDGE * variances + _LEAST_RIDGE * variances.mean() + 1e-12
    errors = targets - targets.mean(0) - centred @ weight.T
    weight += torch.linalg.solve(covariance, centred.T @ errors).T
    assert unit.norm.running_mean is not None
    unit.norm.running_mean += weight @ inputs.mean(0) - targets.mean(0)
