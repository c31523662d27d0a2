"""The sets of channels in a network, and which layers write and read each of them.

ReLU, pooling and addition all commute with a positive factor. So a channel may be scaled, moved or
duplicated where it is written, provided that the layers that read it make up for that. ReLU6 does
not commute, so a channel that it clips keeps its size.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from lightning_prom.ptq.families import Outline, Unit

Place = tuple[int, ...]
"""(stage,) for what a stage's blocks pass on, and (stage, block, unit) inside a block's branch."""

STEM: Place = (-1,)
_MOST_SCALING = 8
_HEADROOM = 0.7  # of the ceiling, is as far as a channel may grow, since its tails are heavy


@dataclass
class Channels:
    writers: list[Unit] = field(default_factory=list)
    readers: list[Unit] = field(default_factory=list)
    head: nn.Linear | None = None  # if that reads them too
    is_rectified: bool = False  # whether they are one unit's outputs, after its activation
    ceiling: float = math.inf  # at which that activation clips

    def __len__(self) -> int:
        return self.writers[0].conv.out_channels

    @property
    def pointwise_readers(self) -> list[Unit]:
        return [unit for unit in self.readers if is_pointwise(unit.conv)]

    def importance(self) -> Tensor:
        """An estimate of each channel's share in the variance of the layers that read it."""
        variance = sum(norm.weight.square() for _, norm in self.writers)
        if self.is_rectified:
            norm = self.writers[0].norm
            variance = variance * _left_by_relu(norm.bias / norm.weight.abs().clamp(min=1e-12))
        uses = [_columns(conv.weight, _variance(norm)) for conv, norm in self.dense]
        if self.head is not None:
            uses.append(self.head.weight.square().mean(0))
        return variance * sum(uses, torch.full_like(self.writers[0].norm.weight, 1e-12))

    def peaks(self) -> Tensor:
        """An estimate of each channel's largest value."""
        mean = sum(norm.bias for _, norm in self.writers)
        deviation = torch.stack([norm.weight for _, norm in self.writers]).norm(dim=0)
        return deviation.maximum(mean + 4 * deviation) + 1e-12

    def clipped(self) -> Tensor:
        return self.peaks() > self.ceiling

    @property
    def dense(self) -> list[Unit]:
        """The readers that are not grouped."""
        return [unit for unit in self.readers if unit.conv.groups == 1]


def is_pointwise(conv: nn.Conv2d) -> bool:
    return conv.kernel_size == (1, 1) and conv.groups == 1


def connections(network: Outline) -> dict[Unit, tuple[Place | None, Place]]:
    """What each unit reads and writes, in the order in which they run. None is the image."""
    found: dict[Unit, tuple[Place | None, Place]] = {network.stem: (None, STEM)}
    for s, stage in enumerate(network.stages):
        for b, block in enumerate(stage):
            inner = [(s, b, index) for index in range(len(block.branch) - 1)]
            places = [(s if b else s - 1,), *inner, (s,)]
            found |= {unit: (places[i], places[i + 1]) for i, unit in enumerate(block.branch)}
            if block.shortcut:
                found[block.shortcut] = (places[0], places[-1])
    if network.tail:
        found[network.tail] = ((len(network.stages) - 1,), last_place(network))
    return found


def last_place(network: Outline) -> Place:
    """What the head reads."""
    return (len(network.stages) - (network.tail is None),)


def channels_of(network: Outline) -> dict[Place, Channels]:
    found: dict[Place, Channels] = {}
    for unit, (read, written) in connections(network).items():
        found.setdefault(written, Channels()).writers.append(unit)
        if read is not None:
            found[read].readers.append(unit)
    for place, channels in found.items():
        if not (len(place) == 1 and 0 <= place[0] < len(network.stages)):
            channels.is_rectified, channels.ceiling = True, network.ceiling
    found[last_place(network)].head = network.head
    return found


@torch.no_grad()
def equalize(network: Outline) -> dict[Place, Tensor]:
    """Rescale channels so that less is lost in rounding, and return the factor of each.

    A 1×1 convolution's columns get equal sizes, and a depthwise one's inputs equal ranges.
    The function stays the same, except for the rare values of other channels that a ReLU6 clips.
    """
    factors = {}
    for place, channels in channels_of(network).items():
        readers, peaks = [conv for conv, _ in channels.readers], channels.peaks()
        if readers and all(map(is_pointwise, readers)):
            even = _for_even_columns(torch.cat([conv.weight.flatten(1) for conv in readers]))
            # The loudest channel sets the int8 step of them all, so none may grow past it.
            factors[place] = even.minimum(peaks.max() / peaks)
        elif readers and all(conv.groups == len(channels) for conv in readers):
            factors[place] = _limited(1 / peaks)  # or a faint channel would keep few int8 steps
        else:
            factors[place] = torch.ones_like(peaks)
        room = (_HEADROOM * channels.ceiling / peaks).clamp(min=1)
        factors[place] = torch.where(channels.clipped(), 1, factors[place].minimum(room))
        _scale(channels, factors[place])
    return factors


def scale_features(network: Outline, factor: float) -> None:
    """Multiply what the head reads, unless a ReLU6 clips it. The function stays the same."""
    channels = channels_of(network)[last_place(network)]
    if math.isinf(network.ceiling):
        with torch.no_grad():
            _scale(channels, torch.full((len(channels),), factor))


def _left_by_relu(mean: Tensor) -> Tensor:
    """The variance of max(x, 0), where x is normal with this mean and a variance of 1.

    >>> _left_by_relu(torch.tensor([-9.0, 0.0, 9.0])).round(decimals=2)
    tensor([0.0000, 0.3400, 1.0000])
    """
    mean = mean.clamp(-3, 3)
    above, density = torch.special.ndtr(mean), (-mean.square() / 2).exp() / math.sqrt(2 * math.pi)
    return (mean.square() + 1) * above + mean * density - (mean * above + density).square()


def _for_even_columns(weights: Tensor) -> Tensor:
    """An output's weights share a ternary scale, so a small column would round to zeros."""
    factor = torch.ones_like(weights[0])
    for _ in range(5):  # scaling the columns changes the rows' sizes, and so on
        scaled = weights / factor
        factor = _limited(factor * _columns(scaled, scaled.square().mean(1) + 1e-20).sqrt())
    return factor


def _limited(factor: Tensor) -> Tensor:
    return (factor / factor.median().clamp(min=1e-20)).clamp(1 / _MOST_SCALING, _MOST_SCALING)


def _scale(channels: Channels, factor: Tensor) -> None:
    for _, norm in channels.writers:
        norm.weight.mul_(factor)
        norm.bias.mul_(factor)
    for conv, _ in channels.readers:
        by_group = factor.view(conv.groups, 1, -1, 1, 1)
        conv.weight.unflatten(0, (conv.groups, -1)).div_(by_group)
    if channels.head is not None:
        channels.head.weight.div_(factor)


def _columns(weight: Tensor, row_variance: Tensor) -> Tensor:
    """The mean square of each input's weights, relative to the variance of their rows."""
    squares = weight.square().reshape(*weight.shape[:2], -1).sum(2)
    return (squares / row_variance[:, None]).mean(0)


def _variance(norm: nn.BatchNorm2d) -> Tensor:
    assert norm.running_var is not None
    return norm.running_var + norm.eps
