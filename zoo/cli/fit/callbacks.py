"""The small callbacks that `prom fit` adds to its Trainer."""

import sys
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_prom.errors import PROMError

_CURVE_POINTS = 30


class CompileOnGPU(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.strategy.root_device.type == "cuda":
            pl_module.get_submodule("model").compile()  # in place, so the names of weights stay


class LogOftenEnough(Callback):
    """Lightning logs every 50 steps, which would leave a short run without curves."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        if 0 < total < 50 * _CURVE_POINTS:
            trainer.log_every_n_steps = max(int(total) // _CURVE_POINTS, 1)  # type: ignore[attr-defined]


class StopOnNaN(Callback):
    """Before a checkpoint is written, so that the earlier ones stay."""

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not all(weight.isfinite().all() for weight in pl_module.parameters()):
            raise PROMError(
                f"The training diverged in epoch {trainer.current_epoch + 1}: its weights hold a "
                "NaN or an infinity. Start a new run with a lower --lr."
            )


class EpochLine(Callback):
    """One line an epoch, which unlike the progress bar also reaches a log file."""

    def __init__(self) -> None:
        self._losses: list[torch.Tensor] = []

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if "train/loss" in trainer.callback_metrics:  # a barebones Trainer keeps none
            self._losses.append(trainer.callback_metrics["train/loss"].clone())

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics, losses, self._losses = trainer.callback_metrics, self._losses, []
        parts = [f"mean training loss {torch.stack(losses).mean():.3f}"] if losses else []
        if "val/top1" in metrics:
            parts.append(f"top-1 {metrics['val/top1']:.2%}")
        if "val/top5" in metrics and trainer.datamodule.num_classes > 5:  # type: ignore[attr-defined]
            parts.append(f"top-5 {metrics['val/top5']:.2%}")
        if "val/f1" in metrics:
            parts.append(f"balanced accuracy {metrics['val/balanced_accuracy']:.2%}")
            parts.append(f"macro-F1 {metrics['val/f1']:.2%}")
        pl_module.print(f"Epoch {trainer.current_epoch + 1}: {', '.join(parts)}")
        sys.stdout.flush()  # tqdm's progress bar refuses flush=True
