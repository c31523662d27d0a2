"""The start of a student that has trained as a ternary network before.

Its codes are set free and harden again. Training it as a fresh one, with norms that follow each
batch and rates that suit random weights, would wipe out what it knows within twenty steps.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from lightning_prom.conversion.inspection import float_layers, is_trained
from lightning_prom.layers import is_converted
from lightning_prom.ptq.families import Block, outline
from lightning_prom.ptq.inheritance import are_related
from lightning_prom.training.distillation import matching
from lightning_prom.training.distillation.course import OWN, Start
from lightning_prom.training.distillation.folding import can_fold
from lightning_prom.training.distillation.front import first_blocks, first_compared_stage

_FAINT = 0.03  # of the spread of the block's input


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
    begun.fixed = first_blocks(student)
    if known := outline(student):
        stage = first_compared_stage(known)
        _wake(student, known.blocks, batches[0])
        # Only a match with an adapter can lend the teacher's last layer to one that needs it.
        if keeps_head and are_related(source, student):
            begun.matches = matching.earlier_matches(student, source, batches[0], stage)
    if not begun.matches:
        begun.matches = matching.stride_matches(student, source, batches, is_copy=False)
    return begun


@torch.no_grad()
def _wake(student: nn.Module, blocks: Sequence[Block], images: Tensor) -> None:
    """Give a faint output to each branch that has none, as in the added blocks of a deeper heir.

    Folding multiplies a branch's last weights by its norm's, so a zero there would stay a zero.
    """
    norms = {block.module: block.branch[-1].norm for block in blocks if block.is_residual}
    silent = {block: norm for block, norm in norms.items() if not norm.weight.any()}

    def set_size(block: nn.Module, inputs: tuple[Tensor]) -> None:
        silent[block].weight.copy_(_FAINT * inputs[0].std((0, 2, 3)))

    def set_statistics(norm: nn.Module, inputs: tuple[Tensor]) -> None:
        variance, mean = torch.var_mean(inputs[0], (0, 2, 3))
        norm.get_buffer("running_var").copy_(variance)
        norm.get_buffer("running_mean").copy_(mean)

    with ExitStack() as hooks:
        for block, norm in silent.items():
            hooks.enter_context(block.register_forward_pre_hook(set_size))
            hooks.enter_context(norm.register_forward_pre_hook(set_statistics))
        student(images.clone())
