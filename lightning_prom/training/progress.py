"""How long a run will be, with all that callbacks do to its batches and epochs."""

import math
from itertools import pairwise
from typing import Any

from lightning.pytorch import Trainer

from lightning_prom.training.packages import stock_callbacks


def steps_between(trainer: Trainer, start: float, end: float) -> float:
    """The optimizer steps from one epoch to another. Infinite for a loader without a length."""
    batches = trainer.num_training_batches
    if end <= start or math.isinf(batches):
        return 0 if end <= start else math.inf
    schedulers = stock_callbacks(trainer, "GradientAccumulationScheduler")
    changes = [epoch for each in schedulers for epoch in each.epochs if start < epoch < end]
    return sum(
        (last - first) * max(math.ceil(batches / _accumulation(trainer, schedulers, first)), 1)
        for first, last in pairwise([start, *changes, end])
    )


def first_step_of_epoch(trainer: Trainer) -> int:
    """During a batch."""
    batches_done = trainer.fit_loop.epoch_loop.batch_idx
    return trainer.global_step - batches_done // trainer.accumulate_grad_batches


def last_epoch(trainer: Trainer) -> float:
    """During training: the number of epochs in which the weights learn."""
    if trainer.max_epochs is None or trainer.max_epochs < 0:
        return math.inf
    # Stochastic weight averaging adds an epoch, in which it only gathers the norms' statistics.
    return trainer.max_epochs - any(
        each.pl_module_contains_batch_norm(trainer.lightning_module)
        for each in stock_callbacks(trainer, "StochasticWeightAveraging")
    )


def total_steps(trainer: Trainer) -> float:
    """During a batch: the optimizer steps so far and to come. Infinite if no end is known."""
    to_come = steps_between(trainer, trainer.current_epoch, last_epoch(trainer))
    return within_max_steps(trainer, first_step_of_epoch(trainer) + to_come)


def within_max_steps(trainer: Trainer, steps: float) -> float:
    return min(steps, trainer.max_steps) if trainer.max_steps > 0 else steps


def _accumulation(trainer: Trainer, schedulers: list[Any], epoch: float) -> int:
    if schedulers:
        return schedulers[-1].get_accumulate_grad_batches(epoch)
    return trainer.accumulate_grad_batches
