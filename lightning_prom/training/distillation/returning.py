"""The start of a ternary student that has learned its teacher's maps before, block by block.

Its codes are set free and harden again. Rounding them in every step would first flip many of them,
since a finished network no longer knows how near each weight was to a threshold.
"""

from contextlib import ExitStack

import torch
from torch import Tensor, nn

from lightning_prom.layers import is_converted
from lightning_prom.training.distillation import matching
from lightning_prom.training.distillation.course import Start
from lightning_prom.training.distillation.folding import can_fold
from lightning_prom.training.distillation.front import first_compared_stage
from lightning_prom.transfer.families import Outline, outline, parts_before
from lightning_prom.transfer.inheritance import are_related, with_float_weights


def as_returning(
    source: nn.Module, frozen: nn.Module, student: nn.Module, images: Tensor
) -> Start | None:
    """None for any other student."""
    if not (is_converted(student) and can_fold(student) and are_related(source, student)):
        return None
    known = outline(student)
    assert known is not None
    stage = first_compared_stage(known)
    matches = matching.earlier_matches(student, source, images, stage)
    if not matches:
        return None
    return Start(
        frozen,
        with_float_weights(student),
        matches,
        "its own weights",
        hardens=True,
        was_ternary=True,
        fixed=parts_before(student, known.stages[stage][0]),
        idle=_idle_blocks(student, known, images),
    )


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
