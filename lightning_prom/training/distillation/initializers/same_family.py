"""Start a student from its teacher's family: a copy, or a wider, narrower or deeper network."""

import copy
import time
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from lightning_prom.layers import is_converted, set_rounding
from lightning_prom.ptq.channels import equalize, is_pointwise, last_place
from lightning_prom.ptq.families import module_names, outline_of
from lightning_prom.ptq.folding import can_fold
from lightning_prom.ptq.inheritance import copy_weights, set_nearest_codes
from lightning_prom.ptq.layerwise import refit, solve_codes
from lightning_prom.ptq.warmstart import adopt_statistics, fit_codes, warm_start
from lightning_prom.ptq.widening import widen
from lightning_prom.training.distillation import matching, pretraining
from lightning_prom.training.distillation.schedule import Schedule
from lightning_prom.training.distillation.start import (
    Setup,
    Start,
    folded_start,
    plain_start,
)

FINER = 1.1  # fewer zeros than plain rounding gives leave training more to work with
_ROOM = 1.75  # with fewer weights than so many times the teacher's, annealing does better
_NEW_SPREAD = 0.4
_FEWEST_IMAGES, _MOST_IMAGES = 32, 1024
_SOLVING_SHARE = 0.4  # of a timed run
_PASSES = 5  # solving takes at most about as long as so many passes over its images


def choose(teacher: nn.Module, student: nn.Module, has_one_term: bool) -> Callable[[Setup], Start]:
    """By how much of the teacher the student can hold. Codes are solved only for one term."""
    known, taken = outline_of(teacher), copy_weights(teacher, copy.deepcopy(student))
    ours, theirs = (
        sum(conv.weight.numel() for conv, _ in units if is_pointwise(conv))
        for units in (taken.units, known.units)
    )
    # Ternary weights can be neither rescaled nor refitted, and the head needs all its channels.
    is_float = not is_converted(teacher) and not is_converted(student)
    holds_all = taken.keeps_all and len(taken.units) == len(known.units)
    if is_float and holds_all and has_one_term and ours > _ROOM * theirs:
        return from_widened_teacher
    can_refit = is_float and taken.channel_maps[last_place(known)].keeps_all
    return from_teacher if taken.is_alike and (holds_all or can_refit) else from_part_of_teacher


def from_teacher(setup: Setup) -> Start:
    """The student computes what the teacher does, or nearly so if it is narrower."""
    teacher, student, batches = setup.teacher, setup.student, setup.batches
    known, is_float = outline_of(teacher), not is_converted(teacher)
    adopt_statistics(teacher, batches)
    factors = equalize(known) if is_float else {}
    taken = copy_weights(teacher, student)
    if not taken.keeps_all:
        refit(student, teacher, taken, batches)
    stage = pretraining.first_compared_stage(known)
    matches = matching.block_matches(student, teacher, taken.channel_maps, factors, stage)
    setup.convert_inherited()
    if not can_fold(student):
        fit_codes(student, batches, progress=False)
        return plain_start(setup, matches)
    start = folded_start(setup, matches, FINER if is_float else 1)
    if is_float:
        if setup.crops:
            pretraining.anneal_first_blocks(setup, start)
        pretraining.fix(start, pretraining.first_blocks(student))
    return start


def from_widened_teacher(setup: Setup) -> Start:
    """The student is so much wider that its codes are solved for. Added blocks stay idle.

    All the rest of the run is a polish, unless there is time for the codes to learn further.
    """
    teacher, student, unwidened = setup.teacher, setup.student, copy.deepcopy(setup.teacher)
    known, ours, names = outline_of(teacher), outline_of(student), module_names(student)
    widen(known, ours)
    adopt_statistics(teacher, setup.batches)
    equalize(known)
    inherited = copy_weights(teacher, student).units
    idle = [names[block.module] for block in ours.blocks if block.branch[0] not in inherited]
    setup.convert_inherited()
    if setup.anneals_solved:
        set_rounding(student.modules(), weight=False, input=False)  # it has no codes yet
        setup.keeps_head = True
        matches = matching.stride_matches(student, unwidened, setup.batches)
        start = folded_start(setup, matches, FINER, idle)
    else:
        start = replace(folded_start(setup, [], FINER, idle), polish=1)
    if setup.crops:
        images = _affordable_images(start.network, next(setup.crops), setup.schedule)
        solve_codes(start.network, student, setup.crops, images)
    pretraining.fix(start, pretraining.first_blocks(student) if setup.anneals_solved else [])
    return start


def from_part_of_teacher(setup: Setup) -> Start:
    """The student lacks some of the teacher's channels or blocks, or has others to learn anew."""
    teacher, student, batches = setup.teacher, setup.student, setup.batches
    adopt_statistics(teacher, batches)
    maps = copy_weights(teacher, student).channel_maps
    setup.keep_inherited_weights()
    set_nearest_codes(student)
    update_bn(batches, student)
    if not is_converted(student):
        warm_start(student, batches, setup.scheme, progress=False)
    _prime_new_branches(student, teacher)
    update_bn(batches, student)
    if all(maps[place].keeps_all for place in maps if len(place) == 1):
        return plain_start(setup, matching.block_matches(student, teacher, maps, {}), True)
    return plain_start(setup, matching.stride_matches(student, teacher, batches))


def _affordable_images(network: nn.Module, batch: Tensor, run: Schedule) -> int:
    if run.minutes is None:
        images = 2 * (run.steps or 1)
    else:
        began = time.monotonic()
        network(batch)
        seconds = _PASSES * (time.monotonic() - began) / len(batch)
        images = int(_SOLVING_SHARE * 60 * run.minutes / seconds)
    return min(max(images, _FEWEST_IMAGES), _MOST_IMAGES)


def _prime_new_branches(student: nn.Module, teacher: nn.Module) -> None:
    """A branch that must learn its counterpart anew gets that one's mean and some of its spread.

    From silence, it would take hundreds of steps only to grow to the right size.
    """
    for stages in zip(outline_of(student).stages, outline_of(teacher).stages, strict=True):
        for block, counterpart in zip(*stages, strict=False):
            norm, wanted = block.branch[-1].norm, counterpart.branch[-1].norm
            if not norm.weight.any() and norm.weight.shape == wanted.weight.shape:
                norm.weight.copy_(_NEW_SPREAD * wanted.weight.abs())
                norm.bias.copy_(wanted.bias)
