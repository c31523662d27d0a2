"""What a run of `prom fit` was started with, and whether a resumed one still has it."""

import hashlib
import itertools
import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger

from lightning_prom import ImageFolderDataModule
from lightning_prom.errors import PROMError
from lightning_prom.files import write_atomically
from lightning_prom.training.data.inventory import changes, inventory
from zoo.cli import recipes, runs
from zoo.cli.fit import settings
from zoo.model_files import DISTILL_SETTINGS

KEY = "prom_fit"

# How long a run lasts, where it runs and what it prints
MAY_CHANGE = {
    "data.num_workers",
    "fast_bfloat16",
    "compile_on_gpu",
    *(f"trainer.{name}" for name in ("max_epochs", "max_steps", "max_time")),
    *(f"trainer.{name}" for name in ("min_epochs", "min_steps", "default_root_dir")),
    *(f"trainer.{name}" for name in ("accelerator", "devices", "num_nodes", "strategy")),
    *(f"trainer.{name}" for name in ("precision", "logger", "log_every_n_steps", "profiler")),
    *(f"trainer.{name}" for name in ("benchmark", "enable_progress_bar", "enable_model_summary")),
}


class RunRecord(Callback):
    """Writes the settings and the list of photos to the run's folder, whatever the logger is.

    Each checkpoint gets the settings too, and a hash of the list, which ties it to those files.
    """

    def __init__(self, config: Namespace, data: ImageFolderDataModule, folder: Path) -> None:
        config = config.clone()
        config.resume = False
        config.data.root = str(data.root.absolute())  # so that it resumes from anywhere
        self._config = settings.as_yaml(config)
        self._settings = _fixed_settings(self._config)
        samples = itertools.chain(data.splits.samples("train"), data.splits.samples("val"))
        photos = inventory((path for path, _ in samples), data.splits.layout.folder)
        if data.root.is_file():  # whose labels decide the run as much as the photos do
            photos[data.root.name] = zlib.crc32(data.root.read_bytes())
        self._photos = json.dumps(photos, indent=0, sort_keys=True).encode()
        self._digest = hashlib.sha256(self._photos).hexdigest()
        self._folder = folder
        self.logger = CSVLogger(folder, name=runs.LOGS)  # which knows this resumption's folder
        self._logs = Path(self.logger.log_dir)

    def check(self, checkpoint: dict[str, Any], path: Path) -> None:
        """Version 0.1.0 stored nothing to compare with."""
        stored = checkpoint.get(KEY)
        if stored is None:
            return
        conflicts = [
            f"{key} was {old} and is now {self._settings[key]}"
            for key, old in stored["settings"].items()
            if self._settings.get(key, old) != old
        ]
        remedy = f"or use --weights {self._folder} to start a new run from it."
        if conflicts:
            raise PROMError(
                f"{path} was trained with other settings than the run's {runs.CONFIG} holds: "
                f"{'; '.join(conflicts)}. Put back the file that was changed, {remedy}"
            )
        if stored["photos"] != self._digest:
            raise PROMError(
                f"Cannot resume {path}, as the photos are not those that it was trained on"
                f"{self._changed_photos()}. Put them back as they were, {remedy}"
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            (self._folder / DISTILL_SETTINGS).unlink(missing_ok=True)  # of one that saved nothing
            write_atomically(self._logs / runs.CONFIG, self._config.encode())
            write_atomically(self._folder / runs.PHOTOS, self._photos)

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {"settings": self._settings, "photos": self._digest}

    def _changed_photos(self) -> str:
        with suppress(OSError, ValueError):  # the list serves only to name them
            before = json.loads((self._folder / runs.PHOTOS).read_bytes())
            if found := changes(before, json.loads(self._photos)):
                return f" ({found})"
        return ""


def why_finished(checkpoint: dict[str, Any], config: Namespace) -> str | None:
    """The reason, and how to train on; or None for a run that has steps left."""
    epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"]
    if 0 <= config.trainer.max_steps <= checkpoint["global_step"]:
        return f"it has reached step {checkpoint['global_step']}. Raise --trainer.max_steps"
    if config.trainer.max_epochs is not None and 0 <= config.trainer.max_epochs <= epochs:
        return f"it has finished epoch {epochs}. Raise --epochs"
    states = (state for state in checkpoint["callbacks"].values() if "patience" in state)
    if any(state["wait_count"] >= max(state["patience"], 1) for state in states):
        return f"it stopped early, after epoch {epochs}. Start from it with --weights"
    return None


def _fixed_settings(config: str) -> dict[str, Any]:
    """Objects are left out, since a newer Lightning may give them further arguments."""
    values = recipes.flatten(yaml.safe_load(config))
    free = {*MAY_CHANGE, "out", "data.root"}
    free |= {"data.batch_size"} if values["total_batch_size"] else set()
    return {k: v for k, v in values.items() if k not in free and "class_path" not in str(v)}
