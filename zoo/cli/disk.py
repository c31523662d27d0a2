"""Refuse a run whose checkpoints will not fit on the disk, before it loses an epoch."""

import io
import math
import shutil
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_prom.errors import PROMError
from zoo.filenames import BEST, LAST

_OTHER_STATE = 1.02  # settings, labels and counters


class DiskSpaceCheck(Callback):
    """Measures the weights at the start, and again with the optimizer's state after one step.

    `checkpoints` is how many the folder holds at once. A new one is written whole before it
    replaces an old one, so it counts too.
    """

    def __init__(self, folder: Path, checkpoints: int) -> None:
        self._folder, self._checkpoints = folder, checkpoints
        self._has_seen_a_step = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.check(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step and not self._has_seen_a_step:
            self._has_seen_a_step = True
            self.check(trainer, pl_module)

    def check(self, trainer: Trainer, module: LightningModule) -> None:
        states = [
            module.state_dict(),
            *(optimizer.state_dict() for optimizer in trainer.optimizers),
        ]
        torch.save(states, buffer := io.BytesIO())
        total = self._checkpoints * buffer.tell() * _OTHER_STATE
        written = [path for name in (BEST, LAST) if (path := self._folder / name).exists()]
        needed = total - sum(path.stat().st_size for path in written)
        free = shutil.disk_usage(self._folder).free if trainer.is_global_zero else math.inf
        if trainer.strategy.broadcast(free < needed):  # so that all processes stop together
            raise PROMError(
                f"The run's checkpoints need at least {needed / 1e6:.0f} MB, and the disk of "
                f"{self._folder} has {free / 1e6:.0f} MB free. Free some space, or choose "
                "another --out."
            )
