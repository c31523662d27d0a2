"""Write a graft into a ResNeXt, which then computes the same.

The ResNeXt has ReLUs where the graft is linear. A map passes them unharmed if it is lifted above
zero, and the next layer takes the lift away again.
"""

from typing import Any

import torch
from torch import Tensor, nn

from graft.dense import Dense
from graft.factors import Factors, Ternary
from graft.network import Graft, Slots, Step
from graft.teacher import stem_of
from lightning_prom import convert
from lightning_prom.models.architectures import build
from lightning_prom.quantizers import int8
from lightning_prom.transfer.inheritance import set_nearest_codes
from lightning_prom.transfer.warmstart.norms import NormStatistics

_LIFT = 4.5  # standard deviations
_CONSTANT = 2 * _LIFT
_COPY = 1 / 3


@torch.no_grad()
def embedded(graft: Graft, teacher: Any, images: Tensor) -> nn.Module:
    network: Any = build(graft.name, teacher.fc.out_features)
    for part in network.modules():
        if isinstance(part, nn.BatchNorm2d):
            part.weight.zero_()
    spread = graft.spreads[0]["before"].flatten()
    network.conv1.load_state_dict(teacher.conv1.state_dict())
    network.bn1.load_state_dict(teacher.bn1.state_dict())
    network.bn1.weight /= spread
    network.bn1.bias /= spread
    features = stem_of(teacher, images) / spread[:, None, None]
    for number, steps in enumerate(graft.stages):
        features = _write_stage(network.get_submodule(f"layer{number + 1}"), steps, features)
    weight = teacher.fc.weight * graft.spreads[-1]["sum"].flatten()
    network.fc.weight.zero_()[:, : weight.shape[1]] = weight
    network.fc.bias.copy_(teacher.fc.bias)
    with NormStatistics(network.eval()) as statistics:
        for batch in images.split(16):
            network(batch)
    statistics.adopt()
    set_nearest_codes(convert(network))
    return network.eval()


def _write_stage(stage: Any, steps: Any, before: Tensor) -> Tensor:
    """The trunk holds "sum", its copy, "inner0", and then "inner1" or else a copy of "inner0"."""
    width = len(steps[0].factors.bias)
    places = {"before": 0, "sum": 0, "inner0": 2 * width, "inner1": 3 * width}
    copies = {"sum": 2, "inner0": 1 + (len(steps) == 3), "inner1": 1}
    slots: Slots = {"before": before}
    blocks = iter(stage)

    def write(conv: nn.Conv2d, norm: Any, slot: str, weight: Tensor, bias: Tensor) -> None:
        for copy in range(copies[slot]):
            rows = slice(places[slot] + copy * width, places[slot] + (copy + 1) * width)
            _set(conv, norm, weight * _COPY**copy, bias * _COPY**copy, rows)

    for step in steps:
        if isinstance(step.factors, Dense):
            step.factors = step.factors.factored()
        factors, total = step.factors, step.beside(slots)
        lift = torch.zeros(width)
        if step.shortcut is not None:
            conv, norm = stage[0].downsample
            lift = _lift_for(total)
            write(conv, norm, "sum", _columns(step.shortcut, 0, conv.in_channels), lift)
        mixed = factors.mixed(slots[step.reads])
        filtered = factors.filtered(mixed)
        for index, last in enumerate(factors.lasts):
            block = next(blocks)
            inner = slice(block.conv1.out_channels * index, block.conv1.out_channels * (index + 1))
            shift = _write_factors(block, step, places[step.reads], inner, mixed, filtered)
            hidden = filtered[:, inner].relu() if factors.has_relu else filtered[:, inner]
            total = total + last(hidden)
            is_done = last is factors.lasts[-1]
            earlier, lift = lift, factors.bias if is_done else _lift_for(total)
            bias = lift - earlier - last.weight @ shift
            write(block.conv3, block.bn3, step.writes, last.weight, bias)
        slots[step.writes] = step(slots).relu()
    return slots["sum"]


def _write_factors(
    block: Any, step: Step, place: int, inner: slice, mixed: Tensor, filtered: Tensor
) -> Tensor:
    """The first two layers. They give `filtered` plus the lift that is returned."""
    factors = step.factors
    assert isinstance(factors, Factors)
    mixed, filtered, is_constant = mixed[:, inner], filtered[:, inner], factors.is_constant[inner]
    gain = torch.where(is_constant, 0, 1 / mixed.std((0, 2, 3)).clamp(min=1e-6))
    shift = torch.where(is_constant, _CONSTANT, _lift_for(mixed) * gain)
    weight = _columns(factors.first, place, block.conv1.in_channels)[inner]
    bias = shift - gain * (factors.first.weight[inner] @ factors.mean)
    _set(block.conv1, block.bn1, weight * gain[:, None], bias)

    # The padding is not lifted, so each tap of the constant channel undoes the others' lifts.
    kernels = factors.grouped_weight[inner].unflatten(0, (block.conv2.groups, -1))
    gain, shift = (t.view(len(kernels), 1, -1, 1, 1)[:, :, :-1] for t in (gain, shift))
    others = kernels[:, :, :-1] / gain
    constant = (kernels[:, :, -1:] - (others * shift).sum(2, keepdim=True)) / _CONSTANT
    shift = torch.zeros(len(bias)) if factors.has_relu else _lift_for(filtered)
    kernels = torch.cat([others, constant], dim=2).flatten(0, 1)
    # The lifts would turn the kernels' rounding errors into a large offset.
    means = torch.where(is_constant[: kernels.shape[1]], _CONSTANT, _LIFT)
    offset = (torch.mul(*int8(kernels)) - kernels).sum((2, 3)) @ means
    _set(block.conv2, block.bn2, kernels, factors.inner_bias[inner] + shift - offset)
    return shift


def _columns(layer: Ternary, place: int, channels: int) -> Tensor:
    """Its weights for a trunk that has its input, and any copy of that, from `place` on."""
    codes = torch.cat(list(layer.codes), dim=1)
    weight = torch.zeros(len(codes), channels)
    weight[:, place : place + codes.shape[1]] = codes * (layer.unit * layer.gain.exp())[:, None]
    return weight


def _lift_for(map_: Tensor) -> Tensor:
    return _LIFT * map_.std((0, 2, 3)) - map_.mean((0, 2, 3))


def _set(
    conv: nn.Conv2d, norm: Any, weight: Tensor, bias: Tensor, rows: slice = slice(None)
) -> None:
    """The norm takes the scale, which leaves weights as large as a fresh layer's."""
    weight = weight.reshape(-1, *conv.weight.shape[1:])
    length = weight.flatten(1).norm(dim=1) / 2**0.5
    sizes = length[:, None, None, None]
    conv.weight[rows] = torch.where(sizes > 0, weight / sizes, conv.weight[rows])
    norm.weight[rows], norm.bias[rows] = length * (1 + norm.eps) ** 0.5, bias
