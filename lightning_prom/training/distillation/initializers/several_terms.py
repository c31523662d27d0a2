"""Start a student that has several terms and holds all of its float teacher, in any family.

The warm start keeps most of what the teacher knows. In a short run its codes then hardly change,
and in a long one they are annealed again.
"""

import copy

from lightning_prom.layers import is_converted
from lightning_prom.ptq.families import has_relu6, outline_of
from lightning_prom.ptq.folding import can_fold
from lightning_prom.ptq.inheritance import copy_weights
from lightning_prom.ptq.warmstart import fit_codes
from lightning_prom.training.distillation import matching, pretraining
from lightning_prom.training.distillation.start import (
    Setup,
    Start,
    convert_trained,
    folded_start,
    plain_start,
)


def applies(setup: Setup) -> bool:
    if setup.scheme.terms == 1 or not setup.inherits or is_converted(setup.teacher):
        return False
    if setup.is_copy:
        return True
    taken = copy_weights(setup.teacher, copy.deepcopy(setup.student))
    return taken.is_alike and taken.keeps_all


def from_warm_start(setup: Setup) -> Start:
    teacher, student = setup.teacher, setup.student
    if setup.is_copy:
        matches = matching.own_matches(student, setup.frozen, setup.batches[0])
    else:
        maps = copy_weights(teacher, student).channel_maps
        stage = pretraining.first_compared_stage(outline_of(teacher))
        matches = matching.block_matches(student, teacher, maps, {}, stage)
    convert_trained(student, setup.scheme, keeps_relu6=has_relu6(teacher))
    if setup.crops:
        fit_codes(student, setup.crops, progress=False)
    if not can_fold(student):
        return plain_start(setup, matches)
    return folded_start(setup, matches, has_codes=True)
