"""Resume with the random numbers of an unbroken run, which Lightning does not save."""

import random
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer

from lightning_prom.training.packages import Callback


class ExactResume(Callback):
    """From an epoch's end, shuffling, augmentation and dropout go on as they would have."""

    def __init__(self) -> None:
        self._saved_by_rank: list[dict[str, Any]] = []
        self._has_failed = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._has_failed = False

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, _: BaseException) -> None:
        self._has_failed = True

    def state_dict(self) -> dict[str, Any]:
        kind, keys, *rest = np.random.get_state()
        state = {
            "python": random.getstate(),
            "numpy": (kind, np.asarray(keys).tolist(), *rest),
            "torch": torch.get_rng_state(),
            "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
        }
        return {"random": state}

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Only the first rank's checkpoint is written, so it collects the others' states."""
        # After an exception the other ranks may never come to answer.
        if trainer.world_size > 1 and torch.distributed.is_initialized() and not self._has_failed:
            own, states = checkpoint["callbacks"][self.state_key], [None] * trainer.world_size
            torch.distributed.all_gather_object(states, own["random"])
            own["other_ranks"] = states[1:]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "random" in state_dict:
            self._saved_by_rank = [state_dict["random"], *state_dict.get("other_ranks", ())]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loop = trainer.fit_loop
        has_drawn_order = loop.is_resuming or loop.epoch_loop.restarting
        if self._restore(trainer, pl_module) and has_drawn_order:
            # Lightning opened the loader before any hook could restore the state, and has no
            # public way to open it again.
            assert loop._data_fetcher is not None
            iter(loop._data_fetcher)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._restore(trainer, pl_module)  # in mid-epoch, where the order cannot be replayed

    def _restore(self, trainer: Trainer, module: LightningModule) -> bool:
        """A rank that the saved run did not have keeps the state that it has."""
        states, self._saved_by_rank = self._saved_by_rank, []
        if trainer.ckpt_path is None or trainer.global_rank >= len(states):
            return False
        state = states[trainer.global_rank]
        random.setstate(state["python"])
        np.random.set_state(state["numpy"])
        torch.set_rng_state(state["torch"].cpu())
        if state["cuda"] is not None and module.device.type == "cuda":
            torch.cuda.set_rng_state(state["cuda"].cpu())
        return True
