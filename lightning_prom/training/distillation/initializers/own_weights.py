"""Start a student from the weights that it comes with."""

from collections.abc import Collection

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from lightning_prom.conversion import convert
from lightning_prom.conversion.inspection import float_layers, is_trained
from lightning_prom.conversion.observing import hooked
from lightning_prom.layers import is_converted
from lightning_prom.models.architectures import silence_residual_branches
from lightning_prom.ptq.families import outline, outline_of
from lightning_prom.ptq.folding import can_fold
from lightning_prom.ptq.inheritance import are_related, copy_weights
from lightning_prom.ptq.warmstart import fit_codes, warm_start
from lightning_prom.training.distillation import matching, pretraining
from lightning_prom.training.distillation.initializers.same_family import FINER
from lightning_prom.training.distillation.start import (
    Setup,
    Start,
    convert_trained,
    folded_start,
    plain_start,
)

_FAINT = 0.03  # of the spread of the block's input


def from_copy(setup: Setup) -> Start:
    """The student is the teacher's copy, and of no known family."""
    pairs = matching.stride_pairs(setup.student, setup.frozen, setup.batches[0])
    matches = [matching.Match(*pair) for pair in pairs]
    setup.convert_inherited()
    if can_fold(setup.student):
        return folded_start(setup, matches, 1 if is_converted(setup.teacher) else FINER)
    fit_codes(setup.student, setup.batches, progress=False)
    return plain_start(setup, matches)


def can_anneal_again(student: nn.Module) -> bool:
    is_ternary = is_converted(student) and not float_layers(student)
    return is_ternary and is_trained(student) and can_fold(student)


def from_ternary_weights(setup: Setup) -> Start:
    """The codes are set free and annealed again, while the first blocks stay as they are.

    Training it as a fresh one, with norms that follow each batch and rates that suit random
    weights, would wipe out what it knows within twenty steps.
    """
    teacher, student, batches = setup.teacher, setup.student, setup.batches
    matches = []
    if known := outline(student):
        _wake(student, batches[0])
        # Only a match with an adapter can lend the teacher's last layer to one that needs it.
        if setup.keeps_head and are_related(teacher, student):
            stage = pretraining.first_compared_stage(known)
            matches = matching.earlier_matches(student, teacher, batches[0], stage)
    matches = matches or matching.stride_matches(student, teacher, batches)
    start = folded_start(setup, matches, has_codes=True)
    pretraining.fix(start, pretraining.first_blocks(student))
    return start


def from_trained_weights(setup: Setup) -> Start:
    """The student is float, or of a kind that cannot be annealed."""
    if not is_converted(setup.student):
        warm_start(setup.student, setup.batches, setup.scheme, progress=False)
    return _as_it_is(setup)


def from_random_weights(setup: Setup) -> Start:
    silence_residual_branches(setup.student)
    convert(setup.student, None if is_converted(setup.student) else setup.scheme)
    return _as_it_is(setup)


def from_checkpoint(setup: Setup, keys: Collection[str]) -> Start:
    """For a run that none of these began. The student only takes the form of a state dict."""
    teacher, student = setup.teacher, setup.student
    if are_related(teacher, student) and not is_trained(student):
        copy_weights(teacher, student)  # for the slopes, which a folded network does not store
    if any(key.endswith(".unit") for key in keys):
        convert_trained(student, setup.scheme, keeps_relu6=False)
        return folded_start(setup, [])
    convert(student, None if is_converted(student) else setup.scheme)
    matches = matching.stride_matches(student, teacher, setup.batches)
    return plain_start(setup, matches[-1:] if "matches.0.weight" in keys else [])


def _as_it_is(setup: Setup) -> Start:
    teacher, student, batches = setup.teacher, setup.student, setup.batches
    # The adapters must fit the maps of training, where norms go by these photos.
    update_bn([batch.clone() for batch in batches], student)
    is_related = are_related(teacher, student.eval())
    if is_related and (matches := matching.earlier_matches(student, teacher, batches[0])):
        return plain_start(setup, matches, is_blockwise=True)
    return plain_start(setup, matching.stride_matches(student, teacher, batches))


def _wake(student: nn.Module, images: Tensor) -> None:
    """Give a faint output to each branch that has none, as in the blocks that `inherit` adds.

    Folding multiplies a branch's last weights by its norm's, so a zero there would stay a zero.
    """
    norms = {b.module: b.branch[-1].norm for b in outline_of(student).blocks if b.is_residual}
    silent = {block: norm for block, norm in norms.items() if not norm.weight.any()}

    def set_size(block: nn.Module, input: Tensor) -> None:
        silent[block].weight.copy_(_FAINT * input.std((0, 2, 3)))

    def set_statistics(norm: nn.Module, input: Tensor) -> None:
        variance, mean = torch.var_mean(input, (0, 2, 3))
        norm.get_buffer("running_var").copy_(variance)
        norm.get_buffer("running_mean").copy_(mean)

    with hooked(silent, before=set_size), hooked(silent.values(), before=set_statistics):
        student(images)
