"""Block-wise pretraining: the first blocks of a student learn before the rest, in cheap steps.

They have few weights, so each rounding counts, and no later block makes up for their errors. They
also see only a few pixels at a time, so small windows of a few photos are enough to teach them.
"""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.layers import set_rounding
from lightning_prom.ptq.families import Outline, outline, parts_before
from lightning_prom.ptq.folding import learning_layers
from lightning_prom.training.distillation.annealing import adam, anneal
from lightning_prom.training.distillation.schedule import rate
from lightning_prom.training.distillation.start import Setup, Start

_WINDOW, _BATCH = 32, 8
_CODES_RATE, _OTHERS_RATE = 0.15, 0.03
_SHARE, _MOST_MINUTES, _MOST_STEPS = 0.06, 3, 5000


def first_compared_stage(network: Outline) -> int:
    """The finer maps cost much to compare, so they are left to the pretraining."""
    return len(network.stages) // 3


def first_blocks(network: nn.Module) -> list[str]:
    """The names of all that runs before that stage, in a network of a known family."""
    if not (known := outline(network)):
        return []
    return parts_before(network, known.stages[first_compared_stage(known)][0].module)


def anneal_first_blocks(setup: Setup, start: Start) -> None:
    """The block after them stays float. Comparing its outputs weighs each error by its harm."""
    match = start.matches[0]
    ours = chain(start.network, [*first_blocks(start.student), match.student])
    theirs = chain(setup.frozen, [*first_blocks(setup.teacher), match.teacher])
    set_rounding(layers := learning_layers(ours[:-1]), input=True)
    ternary = {m.weight: m.rule.largest_code for m in layers if m.rule.is_ternary}
    optimizer = adam(ours[:-1], dict.fromkeys(ternary, _CODES_RATE), _OTHERS_RATE, fused=True)

    def loss(windows: Tensor, wanted: Tensor) -> Tensor:
        return F.mse_loss(match(ours(windows).permute(0, 2, 3, 1)), wanted.permute(0, 2, 3, 1))

    for progress in setup.schedule.part(_SHARE, _MOST_MINUTES, _MOST_STEPS):
        windows = windows_of(setup.batches, _WINDOW, _BATCH)
        step(optimizer, progress, loss, windows, theirs(windows))
        for weight, largest in ternary.items():
            anneal(weight, progress, power=3, largest=largest)
    for weight, largest in ternary.items():
        anneal(weight, 1, largest=largest)


def fix(start: Start, names: list[str]) -> None:
    """These parts of a folded network stay as they are, which makes each step quicker."""
    parts = chain(start.network, names)
    set_rounding(learning_layers(parts), input=True)
    parts.requires_grad_(False)


def chain(network: nn.Module, names: list[str]) -> nn.Sequential:
    return nn.Sequential(*map(network.get_submodule, names))


def windows_of(batches: Sequence[Tensor], side: int, count: int) -> Tensor:
    images = batches[int(torch.randint(len(batches), ()))]
    top, left = (int(torch.randint(max(whole - side, 0) + 1, ())) for whole in images.shape[2:])
    windows = images[..., top : top + side, left : left + side][torch.randperm(len(images))[:count]]
    return windows.contiguous(memory_format=torch.channels_last)


@torch.enable_grad()
def step(
    optimizer: torch.optim.Optimizer, progress: float, loss: Callable[..., Tensor], *batch: Tensor
) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group["peak"] * rate(progress, group["end"])
    loss(*batch).backward(inputs=[p for group in optimizer.param_groups for p in group["params"]])
    optimizer.step()
    optimizer.zero_grad()
