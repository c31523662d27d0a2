"""The learning rate of `ImageClassifier`, which follows the run as callbacks change it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from lightning.pytorch import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lightning_prom.training import progress

ScheduleName = Literal["cosine", "step", "exponential", "constant"]


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The learning rate at each optimizer step, as a share of its peak."""

    schedule: ScheduleName
    gamma: float
    step_epochs: int
    total_steps: float
    warmup_steps: float
    # The present epoch, counted from the end of the warm-up. Others may have other lengths.
    epoch: float
    first_step: int
    steps_per_epoch: float

    @classmethod
    def of(cls, trainer: Trainer, settings: Mapping[str, Any], is_running: bool) -> "Curve":
        """For the run as it now stands, or else for one that is yet to begin."""
        if is_running:
            epoch, first_step = trainer.current_epoch, progress.first_step_of_epoch(trainer)
            total = progress.total_steps(trainer)
        else:
            epoch, first_step, epochs = 0, 0, trainer.max_epochs or 0
            steps = progress.steps_between(trainer, 0, math.inf if epochs < 0 else epochs)
            total = progress.within_max_steps(trainer, steps)
        warmup = settings["warmup_epochs"]
        steps = 0.05 * total if warmup is None else progress.steps_between(trainer, 0, warmup)
        if math.isinf(steps):
            warmup = steps = 0
        return cls(
            schedule=settings["schedule"],
            gamma=settings["gamma"],
            step_epochs=settings["step_epochs"],
            total_steps=total,
            warmup_steps=steps,
            epoch=epoch - (warmup or steps / progress.steps_between(trainer, 0, 1)),
            first_step=first_step,
            steps_per_epoch=progress.steps_between(trainer, epoch, epoch + 1),
        )

    def __call__(self, step: int) -> float:
        if step < self.warmup_steps:
            return 0.1 + 0.9 * step / self.warmup_steps
        if self.schedule == "cosine":
            share = (step - self.warmup_steps) / max(self.total_steps - self.warmup_steps, 1)
            return (1 + math.cos(math.pi * min(share, 1))) / 2
        epoch = int(round(self.epoch + (step - self.first_step) / self.steps_per_epoch, 9))
        if self.schedule == "step":
            return self.gamma ** (epoch // self.step_epochs)
        return self.gamma**epoch if self.schedule == "exponential" else 1.0


class Schedule(LRScheduler):
    """Each group's rate is its peak, which PyTorch calls `initial_lr`, times the curve."""

    def __init__(self, optimizer: Optimizer, curve: Curve, peak: float | None) -> None:
        self._curve, self._peak = curve, peak
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        factor = self._curve(self.last_epoch)
        groups = self.optimizer.param_groups
        return [group.setdefault("initial_lr", group["lr"]) * factor for group in groups]

    def scale(self, factor: float) -> None:
        for group in self.optimizer.param_groups:
            group["initial_lr"] *= factor

    def follow(self, curve: Curve, peak: float | None) -> None:
        """Before a batch, take over what callbacks have changed since the last one.

        A finder sets a new peak. Fine-tuning adds a group or sets its rate, and the curve then
        goes on from that rate.
        """
        factor, ours = curve(self.last_epoch), dict(enumerate(self.get_last_lr()))
        for index, group in enumerate(self.optimizer.param_groups):
            if peak != self._peak:
                group["initial_lr"] = peak
            elif group["lr"] != ours.get(index) and factor > 0:
                group["initial_lr"] = group["lr"] / factor
        self._curve, self._peak = curve, peak
        self._last_lr = self.get_lr()
        for group, rate in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        """The peaks are in the optimizer's state, and the curve is worked out anew."""
        return {key: vars(self)[key] for key in ("last_epoch", "_step_count", "_last_lr")}


def make_schedule(trainer: Trainer, optimizer: Optimizer, settings: Mapping[str, Any]) -> Schedule:
    trainer.fit_loop.setup_data()
    curve = Curve.of(trainer, settings, is_running=False)
    if math.isinf(curve.total_steps) and curve.schedule == "cosine" and trainer.is_global_zero:
        print("The run has no known end to decay towards, so the learning rate is constant.")
    return Schedule(optimizer, curve, settings["lr"])
