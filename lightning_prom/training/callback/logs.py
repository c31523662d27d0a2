"""What the callback logs, and where."""

import csv

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import LightningModule, Trainer

from lightning_prom.training.callback.shares import SHARES, ShareMeter, Shares
from lightning_prom.training.metrics import optimizer_settings
from lightning_prom.training.packages import package_of

_FEW_LAYERS = 4  # their columns hide nothing in a table of metrics


class Logbook:
    """Logs the shares of the ternary codes, the learning rate and the weight decay."""

    def __init__(self, trainer: Trainer, module: LightningModule) -> None:
        self._meter = ShareMeter(module)
        self._logged_step = trainer.global_step
        self._settings: dict[str, float] = {}

    def note_settings(self, trainer: Trainer) -> None:
        """Before a batch, since the scheduler has moved on by its end."""
        self._settings = optimizer_settings(trainer.optimizers)

    def log(self, trainer: Trainer, every: int) -> None:
        """Log if the run has passed a multiple of `every` optimizer steps since the last time."""
        if not every or trainer.global_step // every <= self._logged_step // every:
            return
        self._logged_step = trainer.global_step
        step = trainer.global_step - 1  # as Lightning counts
        total, layers = self._meter.measure()
        overall = {f"prom/{name}": share for name, share in total.items()}
        overall |= {k: v for k, v in self._settings.items() if k not in trainer.logged_metrics}
        everything = overall | {
            f"prom/layers/{layer}/{name}": share
            for layer, shares in layers.items()
            for name, share in shares.items()
        }
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in everything.items()})
        tables = package_of(trainer).loggers.CSVLogger
        for logger in trainer.loggers:
            is_crowded = isinstance(logger, tables) and len(layers) > _FEW_LAYERS
            logger.log_metrics(overall if is_crowded else everything, step=step)
            if is_crowded and trainer.is_global_zero:
                _append_rows(str(logger.log_dir), step, layers)


def _append_rows(folder: str, step: int, layers: dict[str, Shares]) -> None:
    files, path = get_filesystem(folder), f"{folder}/layers.csv"
    files.makedirs(folder, exist_ok=True)
    header = [] if files.exists(path) else [["step", "layer", *SHARES]]
    with files.open(path, "a", newline="", encoding="utf-8") as file:
        rows = ([step, layer, *shares.values()] for layer, shares in layers.items())
        csv.writer(file).writerows([*header, *rows])
