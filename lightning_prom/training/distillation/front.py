"""The first blocks of a student learn before the rest, in many cheap steps.

They have few weights, so each rounding counts, and no later block makes up for their errors. They
also see only a few pixels at a time, so small windows of a few photos are enough to teach them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.training.distillation.folding import learning_layers
from lightning_prom.training.distillation.hardening import harden
from lightning_prom.training.distillation.matching import Match
from lightning_prom.training.distillation.schedule import Schedule, rate
from lightning_prom.transfer.families import first_parts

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

    def teach(
        self, trainee: nn.Module, teacher: nn.Module, batches: Sequence[Tensor], run: Schedule
    ) -> None:
        """Make the front of a folded trainee ternary, in a small share of the run."""
        ours, theirs = _chain(trainee, self.student), _chain(teacher, self.teacher)
        layers = learning_layers(ours[:-1])
        codes = {layer.weight: None for layer in layers if layer.rule.is_ternary}
        others = [p for p in ours[:-1].parameters() if p not in codes]
        groups = [
            {"params": list(codes), "peak": _CODES_RATE, "end": 2},
            {"params": others, "peak": _OTHERS_RATE, "end": 1},
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=True)
        for layer in layers:
            layer.rounds_input = True
        schedule, step = _share_of(run), 0
        while (progress := schedule.progress(step, reserve=0)) < 1:
            for group in optimizer.param_groups:
                group["lr"] = group["peak"] * rate(progress, group["end"])
            windows = _windows(batches)
            wanted = theirs(windows).permute(0, 2, 3, 1)
            error = F.mse_loss(self.match(ours(windows).permute(0, 2, 3, 1)), wanted)
            error.backward(inputs=[*codes, *others])
            optimizer.step()
            optimizer.zero_grad()
            for weight in codes:
                harden(weight, progress, power=3)
            step += 1
        for weight in codes:
            harden(weight, 1)

    def fix(self, trainee: nn.Module) -> None:
        """It stays as it is from here on, which makes each step of the run quicker."""
        front = _chain(trainee, self.student[:-1])
        for layer in learning_layers(front):
            layer.rounds_input = True
        front.requires_grad_(False)


def _chain(network: nn.Module, names: list[str]) -> nn.Sequential:
    return nn.Sequential(*map(network.get_submodule, names))


def _share_of(run: Schedule) -> Schedule:
    if run.minutes is None:
        return Schedule(steps=min(2 * (run.steps or 1), _MOST_STEPS))
    return Schedule(minutes=min(max(_SHARE * run.minutes, 0.01), _MOST_MINUTES))


def _windows(batches: Sequence[Tensor]) -> Tensor:
    images = batches[int(torch.randint(len(batches), ()))]
    top, left = (int(torch.randint(max(side - _WINDOW, 0) + 1, ())) for side in images.shape[2:])
    windows = images[torch.randperm(len(images))[:_BATCH], :, top:, left:][..., :_WINDOW, :_WINDOW]
    return windows.contiguous(memory_format=torch.channels_last)
