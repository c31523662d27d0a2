"""A classifier's trunk, for detection, segmentation and other tasks on feature maps."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, check_number

_PROBE = 64  # px, a multiple of every stride


class Backbone(nn.Module):
    """Returns a list of maps. Its `stages` each end with the last layer of one stride.

    Args:
        steps: Modules in eval mode that run one after another.
        out_indices: The stages whose maps it returns, or None for all. Later ones are left out.
    """

    def __init__(self, steps: Sequence[nn.Module], out_indices: Sequence[int] | None) -> None:
        super().__init__()
        stages = by_stride(steps)
        self.out_indices = _checked(out_indices, len(stages))
        kept = stages[: max(self.out_indices) + 1]
        self.stages = nn.ModuleList(stage.layers for stage in kept)
        chosen = [stages[index] for index in self.out_indices]
        self._channels = [stage.channels for stage in chosen]
        self._strides = [stage.stride for stage in chosen]

    @property
    def feature_info(self) -> "FeatureInfo":
        return FeatureInfo(self._channels, self._strides)

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = [images]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return [maps[index + 1] for index in self.out_indices]


class FeatureInfo:
    """What a backbone returns, under timm's names."""

    def __init__(self, channels: Sequence[int], strides: Sequence[int]) -> None:
        self._channels, self._strides = channels, strides

    def channels(self) -> list[int]:
        return list(self._channels)

    def reduction(self) -> list[int]:
        """How many times smaller than the image each map is, along a side."""
        return list(self._strides)

    def __len__(self) -> int:
        return len(self._channels)

    def __repr__(self) -> str:
        return f"FeatureInfo(channels={self.channels()}, reduction={self.reduction()})"


class Stage(NamedTuple):
    layers: nn.Sequential
    channels: int
    stride: int


@torch.no_grad()
def by_stride(steps: Sequence[nn.Module]) -> list[Stage]:
    stem = next(part for part in steps[0].modules() if isinstance(part, nn.Conv2d))
    features = stem.weight.new_zeros(1, stem.in_channels, _PROBE, _PROBE)
    stages: dict[int, Stage] = {}
    for step in steps:
        features = step(features)
        stride = _PROBE // features.shape[-1]
        layers = stages[stride].layers if stride in stages else nn.Sequential()
        stages[stride] = Stage(layers.append(step), features.shape[1], stride)
    return list(stages.values())


def _checked(indices: Sequence[int] | None, count: int) -> tuple[int, ...]:
    if indices is None:
        return tuple(range(count))
    if not isinstance(indices, list | tuple | range) or not indices:
        raise PROMError(f"out_indices takes the numbers of maps, as in (2, 3, 4), not {indices!r}.")
    for index in indices:
        check_number("Each of out_indices", index, least=-count, most=count - 1, whole=True)
    return tuple(index % count for index in indices)
