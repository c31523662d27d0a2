"""The start of a student that has trained as a ternary network before.

Its codes are set free and harden again. Training it as a fresh one, with norms that follow each
batch and rates that suit random weights, would wipe out what it knows within twenty steps.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from lightning_prom.inspection import float_layers, is_trained
from lightning_prom.layers import is_converted
from lightning_prom.training.distillation import matching
from lightning_prom.training.distillation.course import OWN, Start
from lightning_prom.training.distillation.folding import can_fold
from lightning_prom.training.distillation.front import first_compared_stage
from lightning_prom.transfer.families import Outline, outline, parts_before
from lightning_prom.transfer.inheritance import are_related


def can_return(student: nn.Module) -> bool:
    is_ternary = is_converted(student) and not float_layers(student)
    return is_ternary and is_trained(student) and can_fold(student)


def as_returning(
    source: nn.Module,
    frozen: nn.Module,
    student: nn.Module,
    batches: Sequence[Tensor],
    keeps_head: bool,
) -> Start:
    begun = Start(frozen, student, [], OWN, hardens=True, was_ternary=True)
    if known := outline(student):
        stage = first_compared_stage(known)
        begun.fixed = parts_before(student, known.stages[stage][0])
        begun.idle = _idle_blocks(student, known, batches[0])
        # Only a match with an adapter can lend the teacher's last layer to one that needs it.
        if keeps_head and are_related(source, student):
            begun.matches = matching.earlier_matches(student, source, batches[0], stage)
    if not begun.matches:
        begun.matches = matching.stride_matches(student, source, batches, is_copy=False)
    return begun


def _idle_blocks(student: nn.Module, known: Outline, images: Tensor) -> list[str]:
    """Those that return their input, as the added blocks of a deeper heir do."""
    idle = set()

    def note(block: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        if torch.equal(inputs[0], output):
            idle.add(block)

    with ExitStack() as hooks:
        for block in known.blocks:
            hooks.enter_context(block.module.register_forward_hook(note))
        student(images.clone())
    return [name for name, module in student.named_modules() if module in idle]
