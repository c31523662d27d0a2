"""What the callback logs, and where."""

import csv
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import LightningModule, Trainer
from PIL import Image

from lightning_prom.layers import QuantLayer, quantized_layers
from lightning_prom.runtime.trits import split_terms
from lightning_prom.training.metrics import optimizer_settings
from lightning_prom.training.packages import package_of

Shares = dict[str, float]

SHARES = ("minus_one", "zero", "plus_one", "flipped")
_FEW_LAYERS = 4  # their columns hide nothing in a table of metrics
_PICTURE, _MOST_PICTURES = "prom/layers", 20


class CodeLogger:
    """Logs the shares of the ternary codes, the learning rate and the weight decay."""

    def __init__(self, trainer: Trainer, module: LightningModule) -> None:
        self._ternary = {n: m for n, m in quantized_layers(module) if m.rule.is_ternary}
        self._codes = self._present_codes()
        self._logged_step = trainer.global_step
        self._settings: dict[str, float] = {}
        self._layers: dict[str, Shares] = {}
        self._drawn_step: int | None = None

    def note_settings(self, trainer: Trainer) -> None:
        """Before a batch, since the scheduler has moved on by its end."""
        self._settings = optimizer_settings(trainer.optimizers)

    def log(self, trainer: Trainer, every: int) -> None:
        """Log if the run has passed a multiple of `every` optimizer steps since the last time."""
        if not every or trainer.global_step // every <= self._logged_step // every:
            return
        self._logged_step = trainer.global_step
        step = trainer.global_step - 1  # as Lightning counts
        total, layers = self._measure()
        self._layers = layers
        overall = {f"prom/{name}": share for name, share in total.items()}
        overall |= {k: v for k, v in self._settings.items() if k not in trainer.logged_metrics}
        everything = overall | {
            f"prom/layers/{layer}/{name}": share
            for layer, shares in layers.items()
            for name, share in shares.items()
        }
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in everything.items()})
        for logger in trainer.loggers:
            is_table = isinstance(logger, package_of(trainer).loggers.CSVLogger)
            is_crowded = len(layers) > _FEW_LAYERS and (is_table or _image_logger(trainer, logger))
            logger.log_metrics(overall if is_crowded else everything, step=step)
            if is_crowded and is_table and trainer.is_global_zero:
                _append_rows(str(logger.log_dir), step, layers)

    def draw(self, trainer: Trainer, is_last: bool) -> None:
        """The layers' last logged shares, after some of the epochs and at the end."""
        every = -(-max(trainer.max_epochs or 0, 1) // _MOST_PICTURES)
        is_due = is_last or trainer.current_epoch % every == 0
        loggers = [log for logger in trainer.loggers if (log := _image_logger(trainer, logger))]
        is_new = self._layers and self._drawn_step != self._logged_step
        if not (is_due and is_new and loggers and trainer.is_global_zero):
            return
        from lightning_prom.cost.plots import as_png, shares_figure  # matplotlib is slow to import

        self._drawn_step = self._logged_step
        rows = {name: [shares[key] for key in SHARES[:3]] for name, shares in self._layers.items()}
        picture = Image.open(io.BytesIO(as_png(shares_figure(rows)))).convert("RGB")
        for log in loggers:
            log(picture, self._logged_step - 1)

    def _measure(self) -> tuple[Shares, dict[str, Shares]]:
        """Overall and per layer. A flip is any change of code since the last measurement."""
        previous, self._codes = self._codes, self._present_codes()
        if not self._codes:
            return {}, {}
        pairs = ((new, previous[name]) for name, new in self._codes.items())
        rows = [
            torch.stack([mask.count_nonzero() for mask in (new < 0, new == 0, new > 0, new != old)])
            for new, old in pairs
        ]
        counts = torch.stack(rows).cpu().double()  # the one transfer from a GPU
        total, *layers = (
            dict(zip(SHARES, (row / row[:3].sum()).tolist(), strict=True))
            for row in (counts.sum(0), *counts)
        )
        return total, dict(zip(self._codes, layers, strict=True))

    def _present_codes(self) -> dict[str, torch.Tensor]:
        """Of every term, so that all are −1, 0 or 1. A first layer may have gone back to float."""
        return {
            name: torch.cat(split_terms(m.quantized_weight()[0].to(torch.int8), m.rule.terms))
            for name, m in self._ternary.items()
            if isinstance(m, QuantLayer)
        }


def _image_logger(trainer: Trainer, logger: Any) -> Callable[[Image.Image, int], object] | None:
    """Lightning's loggers have no common method for pictures."""
    stock = package_of(trainer).loggers
    if isinstance(logger, stock.TensorBoardLogger):
        return lambda picture, step: logger.experiment.add_image(
            _PICTURE, np.asarray(picture), step, dataformats="HWC"
        )
    if isinstance(logger, stock.WandbLogger):
        return lambda picture, step: logger.log_image(_PICTURE, [picture], step=step)
    if isinstance(logger, stock.CometLogger):
        return lambda picture, step: logger.experiment.log_image(picture, name=_PICTURE, step=step)
    if isinstance(logger, stock.MLFlowLogger):
        return lambda picture, step: logger.experiment.log_image(
            logger.run_id, picture, f"{_PICTURE}/{step}.png"
        )
    return None


def _append_rows(folder: str, step: int, layers: dict[str, Shares]) -> None:
    files, path = get_filesystem(folder), f"{folder}/layers.csv"
    files.makedirs(folder, exist_ok=True)
    header = [] if files.exists(path) else [["step", "layer", *SHARES]]
    with files.open(path, "a", newline="", encoding="utf-8") as file:
        rows = ([step, layer, *shares.values()] for layer, shares in layers.items())
        csv.writer(file).writerows([*header, *rows])
