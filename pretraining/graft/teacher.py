"""ResNet-18's maps, one convolution at a time."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from graft.network import Slots

_FAINTEST = 0.2  # of the median spread
_MOST_IMPORTANCE = 5  # times the mean


def stem_of(teacher: Any, images: Tensor) -> Tensor:
    return teacher.maxpool(teacher.bn1(teacher.conv1(images)).relu())


def convolutions(stage: Any, features: Tensor) -> Iterator[tuple[str, Tensor, Tensor]]:
    """For each of a stage's four, its slot and its output before and after the ReLU."""
    for index, block in enumerate(stage):
        linear = block.bn1(block.conv1(features))
        yield f"inner{index}", linear, (inner := linear.relu())
        beside = features if block.downsample is None else block.downsample(features)
        linear = block.bn2(block.conv2(inner)) + beside
        yield "sum", linear, (features := linear.relu())


def stages_of(teacher: Any) -> list[Any]:
    return [teacher.layer1, teacher.layer2, teacher.layer3, teacher.layer4]


def measure(teacher: Any, images: Tensor) -> tuple[list[Slots], list[Slots]]:
    """For each stage and slot, the channels' spreads and how much an error in each matters."""
    features, maps = stem_of(teacher, images).requires_grad_(), []
    for stage in stages_of(teacher):
        maps.append({"before": features})
        maps[-1] |= {slot: output for slot, _, output in convolutions(stage, features)}
        features = maps[-1]["sum"]
    logits = teacher.fc(features.mean((2, 3)))
    outputs = [output for slots in maps for output in slots.values()]
    grads = iter(torch.autograd.grad(logits, outputs, torch.randn_like(logits)))
    spreads = [{slot: _spread(output) for slot, output in slots.items()} for slots in maps]
    importances = [
        {slot: _importance(next(grads) * s) for slot, s in row.items()} for row in spreads
    ]
    return spreads, importances


def _spread(output: Tensor) -> Tensor:
    spread = output.detach().std((0, 2, 3), keepdim=True)[0]
    return spread.clamp(min=_FAINTEST * spread.median())


def _importance(grad: Tensor) -> Tensor:
    squares = grad.square().mean((0, 2, 3), keepdim=True)[0]
    return (squares / squares.mean()).clamp(1 / _MOST_IMPORTANCE, _MOST_IMPORTANCE)
