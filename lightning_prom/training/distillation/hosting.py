"""Give a RegNetX its first weights, if a MobileNetV2 teaches it.

Its last stages take the teacher's blocks. Its first stages are too shallow and narrow for that, so
they learn to give the teacher's maps. They see few pixels at a time, and small windows are enough.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.layers import PReLU, quantized_layers, set_rounding
from lightning_prom.ptq.families import Block, outline, parts_before
from lightning_prom.ptq.transplant import STAGES, by_map_size, fused, transplant
from lightning_prom.training.distillation.course import Start
from lightning_prom.training.distillation.front import chain, windows_of
from lightning_prom.training.distillation.matching import LearnedMatch, maps_of, variance_of
from lightning_prom.training.distillation.schedule import Schedule, rate
from lightning_prom.training.distillation.shampoo import Shampoo

_WINDOW, _BATCH, _RATE = 48, 16, 0.02
_SHARE, _MOST_MINUTES, _MOST_STEPS = 0.2, 20, 30_000
_FEWEST_BATCHES, _MOST_BATCHES, _STEPS_PER_MINUTE, _STEPS_PER_BATCH = 2, 32, 80, 20


def fill(start: Start, crops: Iterator[Tensor], run: Schedule) -> None:
    """The student's first stages end up ternary, and the others float."""
    student, teacher = start.student, start.donor
    assert teacher is not None
    donor, host = outline(teacher), outline(student)
    assert donor is not None and host is not None
    batches = [*islice(crops, _affordable_batches(run))]
    reader = by_map_size(donor)[-STAGES][0]
    ours, theirs = chain(student, start.fixed), chain(teacher, parts_before(teacher, reader))
    for network in (student, teacher):
        network.to(memory_format=torch.channels_last)
    _learn(ours, theirs, reader, batches, run)

    with torch.no_grad():
        for _, layer in quantized_layers(ours):
            layer.weight.copy_(torch.mul(*layer.quantized_weight()))
        set_rounding(student.modules(), weight=False, input=False)
        transplant(donor, host, [*map(ours, batches)], [*map(theirs, batches)])
        inputs = maps_of(student, [match.student for match in start.matches], batches)
        targets = maps_of(start.teacher, [match.teacher for match in start.matches], batches)
        for match in start.matches:
            assert isinstance(match, LearnedMatch)
            match.fit(inputs[match.student], targets[match.teacher])


def _affordable_batches(run: Schedule) -> int:
    steps = _STEPS_PER_MINUTE * run.minutes if run.minutes else run.steps or 1
    return min(max(int(steps / _STEPS_PER_BATCH), _FEWEST_BATCHES), _MOST_BATCHES)


def _learn(
    ours: nn.Module, theirs: nn.Module, reader: Block, batches: Sequence[Tensor], run: Schedule
) -> None:
    """An error counts by how much it changes the first outputs in the teacher's next block."""
    expansion = fused(reader.branch[0])[0]
    with torch.no_grad():
        maps = theirs(batches[0])
        adapter = nn.Conv2d(ours(batches[0][:1]).shape[1], maps.shape[1], 1)
        mean, size = maps.mean((0, 2, 3), keepdim=True), _size(maps)
        expansion = expansion / _size(F.conv2d(maps, expansion))
    # The slopes stay, since a checkpoint does not hold them.
    slopes = {part.weight for part in ours.modules() if isinstance(part, PReLU)}
    learning = [p for p in (*ours.parameters(), *adapter.parameters()) if p not in slopes]
    optimizer = Shampoo([{"params": learning, "weight_decay": 0}], lr=0, foreach=True)
    set_rounding(ours.train().modules(), input=False)
    for progress in run.part(_SHARE, _MOST_MINUTES, _MOST_STEPS):
        optimizer.param_groups[0]["lr"] = _RATE * rate(progress)
        windows = windows_of(batches, _WINDOW, _BATCH)
        with torch.no_grad():
            wanted = theirs(windows)
        errors = adapter(ours(windows)) * size + mean - wanted
        F.conv2d(errors, expansion).square().mean().backward(inputs=learning)
        optimizer.step()
        optimizer.zero_grad()
    ours.eval()


def _size(maps: Tensor) -> Tensor:
    return variance_of(maps.permute(0, 2, 3, 1)).sqrt()
