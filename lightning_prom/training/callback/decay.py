"""The paper's weight-decay reset."""

import math

from lightning.pytorch import Trainer

_ORIGINAL = "weight_decay_before_reset"  # in a parameter group, so that checkpoints carry it


def is_past(trainer: Trainer, point: float | int) -> bool | None:
    """Whether a step (int) or a share of the run (float) is reached; None for an endless run."""
    if isinstance(point, int):
        return trainer.global_step >= point
    # Whichever limit comes first ends the run.
    limits = [(trainer.global_step, trainer.max_steps)] if trainer.max_steps > 0 else []
    epochs, batches = trainer.max_epochs or 0, trainer.num_training_batches
    if epochs > 0 and math.isfinite(batches):
        if trainer.lightning_module.automatic_optimization:
            per_epoch = math.ceil(batches / trainer.accumulate_grad_batches)
            limits.append((trainer.global_step, epochs * per_epoch))
        else:  # global_step counts the steps of every optimizer, at a pace only the module knows
            done = trainer.current_epoch * batches + trainer.fit_loop.epoch_loop.batch_idx
            limits.append((int(done), int(epochs * batches)))
    return any(done >= point * total for done, total in limits) if limits else None


def switch_decay(trainer: Trainer, off: bool) -> None:
    """Turn weight decay off in every group, or back on for a run that has been made longer."""
    for optimizer in trainer.optimizers:
        for group in optimizer.param_groups:
            if off and group.get("weight_decay"):
                group[_ORIGINAL], group["weight_decay"] = group["weight_decay"], 0.0
            elif not off and _ORIGINAL in group:
                group["weight_decay"] = group.pop(_ORIGINAL)
