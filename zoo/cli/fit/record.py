"""What a run of `prom fit` records of its settings and its photos."""

import hashlib
import zlib
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger

from lightning_prom import ImageFolderDataModule
from lightning_prom.errors import PROMError
from lightning_prom.files import write_atomically
from zoo.cli import recipes
from zoo.cli.fit import settings
from zoo.cli.recording import Photos, as_json, list_photos, refuse_changes, sizes_of
from zoo.filenames import LOGS, PHOTOS_FILE, SETTINGS_FILE
from zoo.manifest import Manifest

LENGTHS = {f"trainer.{name}" for name in ("max_epochs", "max_steps", "max_time")}

_CHECKPOINT_KEY = "prom_fit"
# Where a run and its photos lie, where it runs and what it prints
_CIRCUMSTANCES = {
    *("out", "resume", "data.root", "data.num_workers", "fast_bfloat16", "compile_on_gpu"),
    *(f"trainer.{name}" for name in ("min_epochs", "min_steps", "default_root_dir")),
    *(f"trainer.{name}" for name in ("accelerator", "devices", "num_nodes", "strategy")),
    *(f"trainer.{name}" for name in ("precision", "logger", "log_every_n_steps", "profiler")),
    *(f"trainer.{name}" for name in ("benchmark", "enable_progress_bar", "enable_model_summary")),
}


def manifest_for(config: Namespace) -> Manifest:
    return Manifest("fit", recipes.flatten(yaml.safe_load(_as_saved(config))))


def photos_of(data: ImageFolderDataModule) -> Photos:
    hashes = {
        path: content
        for samples in (data.splits.samples("train"), data.splits.samples("val"))
        for (path, _), content in zip(samples, samples.content_ids, strict=True)
    }
    photos = list_photos(hashes, data.splits.layout.folder)
    if data.root.is_file():  # whose labels decide the run as much as the photos do
        photos[data.root.name] = zlib.crc32(data.root.read_bytes())
    return photos


def may_change(config: Namespace) -> set[str]:
    """The settings that a resumed run need not keep."""
    free = _CIRCUMSTANCES | LENGTHS
    if config.total_batch_size is not None:  # then the batch size only divides up each step
        free.add("data.batch_size")
    if config.freeze is None:  # the run has saved what it chose
        free.add("freeze")
    if config.seed_everything is True:  # the run has saved the seed that it drew
        free.add("seed_everything")
    return free


class SaveConfig(Callback):
    """Writes the config file, whatever the logger is, and ties each checkpoint to its run."""

    def __init__(self, config: Namespace, folder: Path, photos: Photos) -> None:
        self._config, free = _as_saved(config), may_change(config)
        self._settings = {k: v for k, v in manifest_for(config).settings.items() if k not in free}
        listed = folder / PHOTOS_FILE
        content = listed.read_bytes() if config.resume and listed.exists() else as_json(photos)
        self._photos = _digest(content)
        self.logger = CSVLogger(folder, name=LOGS)  # which knows this resumption's folder
        self._path = Path(self.logger.log_dir, SETTINGS_FILE)

    def check(self, checkpoint: dict[str, Any], path: Path, photos: Photos, remedy: str) -> None:
        """Refuse a checkpoint that came from another run. One of version 0.1.0 cannot tell."""
        if stored := checkpoint.get(_CHECKPOINT_KEY):
            refuse_changes(path, stored["settings"], self._settings, remedy)
            if stored["photos"] not in (self._photos, _digest(as_json(sizes_of(photos)))):
                raise PROMError(f"{path} was made with other photos. Put them back, or {remedy}.")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            write_atomically(self._path, self._config.encode())

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[_CHECKPOINT_KEY] = {"settings": self._settings, "photos": self._photos}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _as_saved(config: Namespace) -> str:
    config = config.clone()
    config.resume = False
    config.data.root = str(Path(config.data.root).expanduser().absolute())  # to resume anywhere
    return settings.as_yaml(config)
