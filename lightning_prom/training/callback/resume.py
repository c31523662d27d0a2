"""Resume with the random numbers of an unbroken run, which Lightning does not save."""

import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer


class ExactResume(Callback):
    """From an epoch's end, shuffling, augmentation and dropout go on as they would have."""

    def __init__(self) -> None:
        self._saved_random: dict[str, Any] | None = None

    def state_dict(self) -> dict[str, Any]:
        kind, keys, *rest = np.random.get_state()
        state = {
            "python": random.getstate(),
            "numpy": (kind, np.asarray(keys).tolist(), *rest),
            "torch": torch.get_rng_state(),
            "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
        }
        return {"random": state}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved_random = state_dict.get("random")

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state, self._saved_random = self._saved_random, None
        if state is None or trainer.ckpt_path is None:
            return
        random.setstate(state["python"])
        np.random.set_state(state["numpy"])
        torch.set_rng_state(state["torch"].cpu())
        if state["cuda"] is not None and pl_module.device.type == "cuda":
            torch.cuda.set_rng_state(state["cuda"].cpu())
        if trainer.fit_loop.is_resuming or trainer.fit_loop.epoch_loop.restarting:
            restart_batches(trainer)  # Lightning has drawn this epoch's order already

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._saved_random = None  # resumed in mid-epoch, where the order cannot be replayed


def restart_batches(trainer: Trainer) -> Iterator[Any]:
    """Take the training loop back to its first batch; yields (batch, index, loader index)."""
    fetcher = trainer.fit_loop._data_fetcher
    assert fetcher is not None
    return iter(fetcher)
