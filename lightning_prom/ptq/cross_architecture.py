"""Move the late blocks of a MobileNetV2 into the last two stages of a RegNetX.

Both kinds of block are a 1×1 convolution, a 3×3 one and another 1×1 one, and a depthwise kernel is
a grouped one with zeros. A RegNet has fewer channels inside a block, so those that explain most are
kept. It has more between its blocks, so it passes on mixtures of the MobileNetV2's.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import cycle, islice

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils import fuse_conv_bn_weights

from lightning_prom.layers import PReLU
from lightning_prom.ptq.families import MOBILENET, REGNET, Block, Outline, Unit
from lightning_prom.ptq.regression import ridge, sample_rows

STAGES = 2
_ROWS_PER_IMAGE = 49
_RIDGE = 1e-3
_FAINT = 0.25  # the size of a stage's first maps, whose shortcuts add them to all the later ones

Affine = tuple[Tensor, Tensor]  # a weight and a bias


def can_move_blocks(teacher: Outline, student: Outline) -> bool:
    """Both must shrink their maps alike, and the student needs blocks for those that must move."""
    if (teacher.family, student.family) != (MOBILENET, REGNET):
        return False
    sources = by_map_size(teacher)
    ours, theirs = (
        [_geometry(network.stem), *(_geometry(stage[0].branch[-2]) for stage in stages)]
        for network, stages in ((student, student.stages), (teacher, sources))
    )
    is_alike = ours == theirs and len(sources) > STAGES and not teacher.blocks[-1].is_residual
    return is_alike and all(map(_can_fill, student.stages[-STAGES:], sources[-STAGES:]))


def by_map_size(network: Outline) -> list[list[Block]]:
    """Its blocks from the first one with a stride, in a list for each size of map."""
    stages: list[list[Block]] = []
    for block in network.blocks:
        if block.branch[-2].conv.stride != (1, 1):
            stages.append([])
        if stages:
            stages[-1].append(block)
    return stages


@torch.no_grad()
def straighten(student: Outline) -> None:
    """A MobileNetV2 does not rectify its sums, so a converted student's PReLUs get a slope of 1.

    The very last one stands for the activation of the MobileNetV2's tail.
    """
    for block in [block for stage in student.stages[-STAGES:] for block in stage][:-1]:
        [*_, last] = (part for part in block.module.modules() if isinstance(part, PReLU))
        last.weight.fill_(1)


@torch.no_grad()
def move_blocks(
    teacher: Outline, student: Outline, ours: list[Tensor], theirs: list[Tensor]
) -> None:
    """Fill those stages of a straightened student that rounds nothing. Its head is left as it is.

    `ours` and `theirs` are batches of the maps that enter these stages in the two networks.
    Each layer is fitted to its actual inputs, so it also makes up for earlier errors.
    """
    for stage, sources in zip(
        student.stages[-STAGES:], by_map_size(teacher)[-STAGES:], strict=True
    ):
        width = stage[0].branch[-1].conv.out_channels
        directions = cycle(torch.linalg.qr(torch.randn(width, width)).Q)
        blocks = iter(stage)
        for source, share in zip(sources, _shares(sources, len(stage)), strict=True):
            inputs, theirs = theirs, [source.module(batch) for batch in theirs]
            wanted = _rows(theirs)
            if source is teacher.blocks[-1]:
                wanted = _features(teacher, wanted, width)
                mixing = torch.eye(width) / _size(wanted)
            elif not source.is_residual:  # its outputs get directions that are still free
                mixing = torch.stack([*islice(directions, wanted.shape[1])], dim=1)
                mixing *= (_FAINT if source is sources[0] else 1) / _size(wanted @ mixing.T)
            for block in islice(blocks, share):
                _fit(block, source, ours, _rows(inputs), wanted, mixing)
                ours = [block.module(batch) for batch in ours]


def fused(unit: Unit) -> Affine:
    conv, norm = unit
    state = (norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias)
    weight, bias = fuse_conv_bn_weights(conv.weight, None, *state)  # type: ignore[arg-type]
    return weight.detach(), bias.detach()


def _geometry(unit: Unit) -> object:
    return unit.conv.kernel_size, unit.conv.stride, unit.conv.padding, unit.conv.dilation


def _can_fill(stage: list[Block], sources: list[Block]) -> bool:
    needed = sum(not block.is_residual for block in sources)
    are_whole = all(len(block.branch) == 3 for block in sources)
    return are_whole and needed <= len(stage) and needed < len(sources)


def _shares(sources: Sequence[Block], count: int) -> list[int]:
    """How many new blocks each one gets. Only a residual one can be left out or split."""
    residual = [index for index, block in enumerate(sources) if block.is_residual]
    spare = count - (len(sources) - len(residual))
    shares = Counter(islice(cycle(reversed(residual)), spare))
    return [shares[index] if index in residual else 1 for index in range(len(sources))]


def _features(teacher: Outline, inputs: Tensor, count: int) -> Tensor:
    """The tail's channels that explain most of its logits, before their activation."""
    assert teacher.tail is not None
    weight, bias = fused(teacher.tail)
    outputs = F.linear(inputs, weight.flatten(1), bias)
    features = outputs.clamp(0, teacher.ceiling)
    return outputs[:, _most_telling(features, teacher.head(features), count)]


def _fit(
    block: Block, source: Block, maps: list[Tensor], inputs: Tensor, wanted: Tensor, mixing: Tensor
) -> None:
    """The block's output should be `mixing` applied to `wanted`. The source had these `inputs`."""
    first, middle, last = block.branch
    (expansion, bias), (kernels, kernel_bias) = map(fused, source.branch[:2])
    reading, offset = _regression(_rows(maps), inputs)
    expansion, bias = expansion.flatten(1) @ reading, expansion.flatten(1) @ offset + bias
    stride, padding = middle.conv.stride, middle.conv.padding

    def inside(batch: Tensor) -> Tensor:
        batch = F.conv2d(batch, expansion[..., None, None], bias).relu_()
        return F.conv2d(batch, kernels, kernel_bias, stride, padding, groups=len(bias)).relu_()

    hidden = _rows(map(inside, maps))
    beside = _rows(batch[..., :: stride[0], :: stride[1]] for batch in maps)
    missing = wanted if block.shortcut else wanted - beside @ torch.linalg.pinv(mixing).T
    kept = _most_telling(hidden, missing, middle.conv.out_channels)
    projection, shift = _regression(hidden[:, kept], missing)

    per_group = middle.conv.weight.shape[1]
    diagonal = torch.eye(per_group).repeat(middle.conv.groups, 1)[..., None, None]
    _set(first, expansion[kept], bias[kept])
    _set(middle, kernels[kept] * diagonal, kernel_bias[kept])
    _set(last, mixing @ projection, mixing @ shift)
    if block.shortcut:
        rest, shift = _regression(beside, missing - F.linear(hidden[:, kept], projection, shift))
        _set(block.shortcut, mixing @ rest, mixing @ shift)


def _most_telling(inputs: Tensor, targets: Tensor, count: int) -> list[int]:
    """Columns, each of which explains most of what those before it left. They repeat if need be.

    >>> inputs = torch.tensor([[1.0, 1, 0], [-1, -1, 0], [0, 0, 1], [0, 0, -1]])
    >>> _most_telling(inputs, inputs @ torch.tensor([[1.0], [1], [1]]), 4)
    [0, 2, 1, 0]
    """
    inputs = inputs - inputs.mean(0)
    covariance, cross = inputs.T @ inputs, inputs.T @ targets
    floor = _RIDGE * covariance.diagonal().mean() + 1e-12
    chosen: list[int] = []
    for _ in range(min(count, len(covariance))):
        variances = covariance.diagonal().clamp(min=0) + floor
        gains = cross.square().sum(1) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        overlap = covariance[best] / variances[best]
        cross.addr_(overlap, cross[best].clone(), alpha=-1)
        covariance.addr_(overlap, covariance[best].clone(), alpha=-1)
    return [*islice(cycle(chosen), count)]


def _regression(inputs: Tensor, targets: Tensor) -> Affine:
    return ridge(inputs, targets, shared=_RIDGE + inputs.shape[1] / len(inputs) / 4)[:2]


def _set(unit: Unit, weight: Tensor, bias: Tensor) -> None:
    unit.conv.weight.copy_(weight.reshape(unit.conv.weight.shape))
    unit.norm.reset_parameters()
    unit.norm.weight.fill_((1 + unit.norm.eps) ** 0.5)
    unit.norm.bias.copy_(bias)


def _rows(maps: Iterable[Tensor]) -> Tensor:
    return sample_rows(maps, _ROWS_PER_IMAGE)


def _size(rows: Tensor) -> Tensor:
    return rows.var(0).mean().sqrt().clamp(min=1e-6)
