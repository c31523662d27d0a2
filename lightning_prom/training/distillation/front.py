"""The first blocks of a student learn before the rest, in many cheap steps.

They have few weights, so each rounding counts, and no later block makes up for their errors. They
also see only a few pixels at a time, so small windows of a few photos are enough to teach them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.layers import set_rounding
from lightning_prom.ptq.families import Outline, first_parts, outline, parts_before
from lightning_prom.training.distillation import codes
from lightning_prom.training.distillation.folding import learning_layers
from lightning_prom.training.distillation.matching import Match
from lightning_prom.training.distillation.schedule import Schedule, rate

_WINDOW, _BATCH = 32, 8
_CODES_RATE, _OTHERS_RATE = 0.15, 0.03
_SHARE, _MOST_MINUTES, _MOST_STEPS = 0.06, 3, 5000


@dataclass
class Front:
    """The names of the modules that run first, in each network, and of one block more.

    That block stays float. Comparing its outputs weighs each error by the harm that it does.
    """

    student: list[str]
    teacher: list[str]
    match: Match

    @classmethod
    def of(cls, student: nn.Module, teacher: nn.Module, match: Match) -> "Front":
        return cls(first_parts(student, match.student), first_parts(teacher, match.teacher), match)

    def fit(
        self, network: nn.Module, teacher: nn.Module, batches: Sequence[Tensor], run: Schedule
    ) -> None:
        """Make the front of a folded network ternary, in a small share of the run."""
        ours, theirs = chain(network, self.student), chain(teacher, self.teacher)
        set_rounding(layers := learning_layers(ours[:-1]), input=True)
        rates = {layer.weight: _CODES_RATE for layer in layers if layer.rule.is_ternary}
        optimizer = codes.optimizer(ours[:-1], rates, _OTHERS_RATE, fused=True)
        for progress in run.part(_SHARE, _MOST_MINUTES, _MOST_STEPS):
            for group in optimizer.param_groups:
                group["lr"] = group["peak"] * rate(progress, group["end"])
            windows = windows_of(batches, _WINDOW, _BATCH)
            wanted = theirs(windows).permute(0, 2, 3, 1)
            error = F.mse_loss(self.match(ours(windows).permute(0, 2, 3, 1)), wanted)
            error.backward(inputs=[p for group in optimizer.param_groups for p in group["params"]])
            optimizer.step()
            optimizer.zero_grad()
            for weight in rates:
                codes.harden(weight, progress, power=3)
        for weight in rates:
            codes.harden(weight, 1)


def first_compared_stage(network: Outline) -> int:
    """The finer maps cost much to compare, so they are left to the front."""
    return len(network.stages) // 3


def first_blocks(network: nn.Module) -> list[str]:
    """The names of all that runs before that stage, in a network of a known family."""
    known = outline(network)
    return parts_before(network, known.stages[first_compared_stage(known)][0]) if known else []


def fix(network: nn.Module, names: list[str]) -> None:
    """These parts of a folded network stay as they are, which makes each step quicker."""
    front = chain(network, names)
    set_rounding(learning_layers(front), input=True)
    front.requires_grad_(False)


def chain(network: nn.Module, names: list[str]) -> nn.Sequential:
    return nn.Sequential(*map(network.get_submodule, names))


def windows_of(batches: Sequence[Tensor], side: int, count: int) -> Tensor:
    images = batches[int(torch.randint(len(batches), ()))]
    top, left = (int(torch.randint(max(whole - side, 0) + 1, ())) for whole in images.shape[2:])
    windows = images[..., top : top + side, left : left + side][torch.randperm(len(images))[:count]]
    return windows.contiguous(memory_format=torch.channels_last)
