"""The start of a student from its teacher's family: a copy, or a wider or narrower relative."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from lightning_prom.layers import is_converted
from lightning_prom.ptq.channels import channels_of, equalize, is_pointwise, last_place
from lightning_prom.ptq.families import Outline, outline
from lightning_prom.ptq.frames import widen
from lightning_prom.ptq.inheritance import (
    Legacy,
    copy_weights,
    set_nearest_codes,
)
from lightning_prom.ptq.refit import refit
from lightning_prom.ptq.warmstart import warm_start
from lightning_prom.ptq.warmstart.norms import NormStatistics
from lightning_prom.training.distillation import matching, solving
from lightning_prom.training.distillation.course import TEACHERS, Start
from lightning_prom.training.distillation.front import Front, first_compared_stage

_NEW_SPREAD = 0.4
_ROOM = 1.75  # with fewer weights than so many times the teacher's, hardening does better


def as_an_heir(
    source: nn.Module,
    frozen: nn.Module,
    student: nn.Module,
    batches: Sequence[Tensor],
    is_version_1: bool,
) -> Start:
    """The student is a member of the teacher's family, or its copy."""
    known = outline(source)
    assert known is not None
    note_statistics(source, batches)
    factors = {place: torch.ones(len(c)) for place, c in channels_of(known).items()}
    legacy = copy_weights(source, student)
    # Ternary weights can be neither rescaled nor refitted, and the head needs all its channels.
    is_float = not is_converted(source) and not is_converted(student)
    if is_float and not is_version_1 and _has_room(legacy, known):
        return _with_room(source, frozen, student, batches)
    is_narrowed = legacy.is_alike and legacy.repeats[last_place(known)].keeps_all and is_float
    hardens = legacy.is_whole or (is_narrowed and not is_version_1)
    if hardens and not is_converted(source):
        factors = equalize(known)
        legacy = copy_weights(source, student)
    if hardens and not legacy.is_whole:
        refit(student.eval(), source, legacy, batches)
    first_stage = first_compared_stage(known) if hardens else 0
    matches = matching.block_matches(student, source, legacy.repeats, factors, first_stage)
    if hardens:
        front = None if is_converted(source) else Front.of(student, source, matches[0])
        fixed = front.student[:-1] if front else []
        return Start(frozen, student, matches, TEACHERS, front=front, fixed=fixed)

    set_nearest_codes(student)
    update_bn([batch.clone() for batch in batches], student)
    if not is_converted(student):
        warm_start(student, batches, progress=False)
    _prime_new_branches(student, known)
    update_bn([batch.clone() for batch in batches], student)
    is_as_wide = all(legacy.repeats[place].keeps_all for place in legacy.repeats if len(place) == 1)
    if not is_as_wide:
        matches = matching.stride_matches(student.eval(), source, batches, is_copy=False)
    origin = "what fits of the teacher's weights"
    return Start(frozen, student, matches, origin, is_blockwise=is_as_wide)


def note_statistics(source: nn.Module, batches: Sequence[Tensor]) -> None:
    """The norms' statistics say which channels matter, so they should be those of these photos."""
    with NormStatistics(source) as statistics:
        for batch in batches:
            source(batch)
    statistics.adopt()


def _has_room(legacy: Legacy, teacher: Outline) -> bool:
    """Whether the heir holds all of the teacher, in many more ternary weights."""
    ours, theirs = (
        sum(conv.weight.numel() for conv, _ in units if is_pointwise(conv))
        for units in (legacy.units, teacher.units)
    )
    keeps_all = all(repeats.keeps_all for repeats in legacy.repeats.values())
    return keeps_all and len(legacy.units) == len(teacher.units) and ours > _ROOM * theirs


def _with_room(
    source: nn.Module, frozen: nn.Module, student: nn.Module, batches: Sequence[Tensor]
) -> Start:
    known, ours = outline(source), outline(student)
    assert known is not None and ours is not None
    widen(known, ours)
    note_statistics(source, batches)
    equalize(known)
    inherited = copy_weights(source, student).units
    added = {block.module for block in ours.blocks if block.branch[0] not in inherited}
    idle = [name for name, module in student.named_modules() if module in added]
    return Start(frozen, student, [], TEACHERS, plan=solving.plan(student, idle), idle=idle)


def _prime_new_branches(student: nn.Module, teacher: Outline) -> None:
    """A branch that must learn its counterpart anew gets that one's mean and some of its spread.

    From silence, it would take hundreds of steps only to grow to the right size.
    """
    ours = outline(student)
    assert ours is not None
    for stages in zip(ours.stages, teacher.stages, strict=True):
        for block, counterpart in zip(*stages, strict=False):
            norm, wanted = block.branch[-1].norm, counterpart.branch[-1].norm
            if not norm.weight.any() and norm.weight.shape == wanted.weight.shape:
                norm.weight.copy_(_NEW_SPREAD * wanted.weight.abs())
                norm.bias.copy_(wanted.bias)
