"""Start a RegNetX from a MobileNetV2.

Its last stages take the teacher's blocks. Its first stages are too shallow and narrow for that, so
they learn to give the teacher's maps, and then stay fixed.
"""

from collections.abc import Sequence
from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.conversion.inspection import is_trained
from lightning_prom.layers import PReLU, is_converted, quantized_layers, set_rounding
from lightning_prom.ptq import cross_architecture as blocks
from lightning_prom.ptq.channels import equalize
from lightning_prom.ptq.families import Block, module_names, outline, outline_of, parts_before
from lightning_prom.ptq.warmstart import adopt_statistics
from lightning_prom.training.distillation import pretraining
from lightning_prom.training.distillation.matching import learned_matches, variance_of
from lightning_prom.training.distillation.schedule import Schedule
from lightning_prom.training.distillation.shampoo import Shampoo
from lightning_prom.training.distillation.start import Setup, Start, convert_trained, folded_start

_WINDOW, _BATCH, _RATE = 48, 16, 0.02
_SHARE, _MOST_MINUTES, _MOST_STEPS = 0.2, 20, 30_000
_FEWEST_BATCHES, _MOST_BATCHES, _STEPS_PER_MINUTE, _STEPS_PER_BATCH = 2, 32, 80, 20


def applies(teacher: nn.Module, student: nn.Module) -> bool:
    theirs, ours = outline(teacher), outline(student)
    is_free = not (is_converted(teacher) or is_converted(student) or is_trained(student))
    return bool(is_free and theirs and ours and blocks.can_move_blocks(theirs, ours))


def from_teachers_blocks(setup: Setup) -> Start:
    teacher, student, batches = setup.teacher, setup.student, setup.batches
    convert_trained(student, setup.scheme, keeps_relu6=False)
    theirs, ours = outline_of(teacher), outline_of(student.eval())
    adopt_statistics(teacher, batches)
    equalize(theirs)
    blocks.straighten(ours)
    stage, source = ours.stages[-blocks.STAGES], blocks.by_map_size(theirs)[-blocks.STAGES]
    first_stages = parts_before(student, stage[0].module)
    if setup.crops:
        batches = [*islice(setup.crops, _affordable_batches(setup.schedule))]
        for network in (student, teacher):
            network.to(memory_format=torch.channels_last)
        learner = pretraining.chain(student, first_stages)
        model = pretraining.chain(teacher, parts_before(teacher, source[0].module))
        _pretrain(learner, model, source[0], batches, setup.schedule)
        set_rounding(student.modules(), weight=False, input=False)
        blocks.move_blocks(theirs, ours, [*map(learner, batches)], [*map(model, batches)])

    assert theirs.tail_end is not None
    names = module_names(student, teacher)
    ends = (stage[-1].module, source[-1].module), (ours.blocks[-1].module, theirs.tail_end)
    pairs = [(names[a], names[b]) for a, b in ends]
    start = folded_start(setup, learned_matches(student, setup.frozen, pairs, batches))
    pretraining.fix(start, first_stages)
    return start


def _affordable_batches(run: Schedule) -> int:
    steps = _STEPS_PER_MINUTE * run.minutes if run.minutes else run.steps or 1
    return min(max(int(steps / _STEPS_PER_BATCH), _FEWEST_BATCHES), _MOST_BATCHES)


def _pretrain(
    ours: nn.Module, theirs: nn.Module, reader: Block, batches: Sequence[Tensor], run: Schedule
) -> None:
    """An error counts by how much it changes the first outputs in the teacher's next block."""
    expansion, maps = blocks.fused(reader.branch[0])[0], theirs(batches[0])
    adapter = nn.Conv2d(ours(batches[0][:1]).shape[1], maps.shape[1], 1)
    mean, size = maps.mean((0, 2, 3), keepdim=True), _size(maps)
    expansion = expansion / _size(F.conv2d(maps, expansion))

    def loss(windows: Tensor, wanted: Tensor) -> Tensor:
        return F.conv2d(adapter(ours(windows)) * size + mean - wanted, expansion).square().mean()

    # The slopes stay, since a checkpoint does not hold them.
    slopes = {part.weight for part in ours.modules() if isinstance(part, PReLU)}
    learning = [p for p in (*ours.parameters(), *adapter.parameters()) if p not in slopes]
    group = {"params": learning, "weight_decay": 0, "peak": _RATE, "end": 1}
    optimizer = Shampoo([group], lr=0, foreach=True)
    set_rounding(ours.train().modules(), input=False)
    for progress in run.part(_SHARE, _MOST_MINUTES, _MOST_STEPS):
        windows = pretraining.windows_of(batches, _WINDOW, _BATCH)
        pretraining.step(optimizer, progress, loss, windows, theirs(windows))
    for _, layer in quantized_layers(ours.eval()):
        layer.weight.copy_(torch.mul(*layer.quantized_weight()))


def _size(maps: Tensor) -> Tensor:
    return variance_of(maps.permute(0, 2, 3, 1)).sqrt()
