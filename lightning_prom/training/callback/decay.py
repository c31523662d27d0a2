"""The paper's weight-decay reset."""

import math
from collections.abc import Iterable

from lightning.pytorch import Trainer
from torch import nn

from lightning_prom.conversion.inspection import is_resnet
from lightning_prom.errors import warn
from lightning_prom.training import progress

_ORIGINAL = "weight_decay_before_reset"  # in a parameter group, so that checkpoints carry it


def plan(
    trainer: Trainer, setting: bool | int | float | None, networks: Iterable[nn.Module]
) -> tuple[int | float | None, str]:
    """The step or the share of the run at which decay ends, and the summary's line on that."""
    if setting is None and any(is_resnet(part) for net in networks for part in net.modules()):
        return None, (
            "weight decay stays on, as in the paper's ResNets. To set it to 0 halfway, pass "
            "weight_decay_reset=True"
        )
    if setting is False:
        return None, "weight decay stays on"
    point = 0.5 if setting is True or setting is None else setting
    if is_past(trainer, point) is not None:
        moment = f"step {point}" if isinstance(point, int) else f"{point:.0%} of the run"
        return point, f"weight decay drops to 0 at {moment}"
    if trainer.is_global_zero:
        warn(
            "The run has no known end, so weight decay will not be reset. Name the "
            "optimizer step, as in PROMCallback(weight_decay_reset=10_000), or pass False."
        )
    return None, "weight decay stays on"


def is_past(trainer: Trainer, point: float | int) -> bool | None:
    """Whether a step (int) or a share of the run (float) is reached; None for an endless run."""
    if isinstance(point, int):
        return trainer.global_step >= point
    if trainer.lightning_module.automatic_optimization:
        limits: list[tuple[float, float]] = [(trainer.global_step, progress.total_steps(trainer))]
    else:  # global_step counts the steps of every optimizer, at a pace only the module knows
        batches, index = trainer.num_training_batches, trainer.fit_loop.epoch_loop.batch_idx
        limits = [
            (trainer.global_step, progress.within_max_steps(trainer, math.inf)),
            (trainer.current_epoch * batches + index, progress.last_epoch(trainer) * batches),
        ]
    reached = [done >= point * total for done, total in limits if math.isfinite(total)]
    return any(reached) if reached else None  # whichever limit comes first ends the run


def switch_decay(trainer: Trainer, off: bool) -> None:
    """Turn weight decay off in every group, or back on for a run that has been made longer."""
    for optimizer in trainer.optimizers:
        for group in optimizer.param_groups:
            if off and group.get("weight_decay"):
                group[_ORIGINAL], group["weight_decay"] = group["weight_decay"], 0.0
            elif not off and _ORIGINAL in group:
                group["weight_decay"] = group.pop(_ORIGINAL)
