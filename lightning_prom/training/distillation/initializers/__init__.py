"""The ways to start a student. Each is a function from a `Setup` to a `Start`."""

from collections.abc import Callable

from lightning_prom.conversion.inspection import is_trained
from lightning_prom.ptq.inheritance import are_related
from lightning_prom.training.distillation.initializers import (
    cross_architecture,
    own_weights,
    same_family,
    several_terms,
)
from lightning_prom.training.distillation.start import Setup, Start

Initializer = Callable[[Setup], Start]

_SLOW = ". Preparing it can take some minutes"
ORIGINS: dict[Initializer, str] = {
    same_family.from_teacher: "the teacher's weights",
    same_family.from_widened_teacher: "the teacher's weights" + _SLOW,
    same_family.from_part_of_teacher: "what fits of the teacher's weights",
    several_terms.from_warm_start: "the teacher's weights" + _SLOW,
    own_weights.from_copy: "the teacher's weights",
    cross_architecture.from_teachers_blocks: "the teacher's later blocks" + _SLOW,
    own_weights.from_ternary_weights: "its own weights",
    own_weights.from_trained_weights: "its own weights",
    own_weights.from_random_weights: "random weights",
}
"""What the user is told that the student starts from."""


def choose(setup: Setup) -> Initializer:
    teacher, student = setup.teacher, setup.student
    if several_terms.applies(setup):
        return several_terms.from_warm_start
    if are_related(teacher, student) and setup.inherits:
        return same_family.choose(teacher, student, setup.scheme.terms == 1)
    if setup.is_copy:
        return own_weights.from_copy
    if cross_architecture.applies(teacher, student):
        return cross_architecture.from_teachers_blocks
    if own_weights.can_anneal_again(student):
        return own_weights.from_ternary_weights
    if is_trained(student):
        return own_weights.from_trained_weights
    return own_weights.from_random_weights
