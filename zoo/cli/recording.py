"""Keep a run's manifest up to date, and refuse to go on with anything that it does not record."""

import json
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_prom.errors import PROMError
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.training.data.inventory import changes, inventory
from zoo.cli import runs
from zoo.filenames import PHOTOS_FILE, WEIGHTS_FILE
from zoo.manifest import Manifest, read_json, read_manifest

Photos = dict[str, Any]  # "SIZE:HASH" by name, or up to version 0.2.0 the size alone


def list_photos(hashes: Mapping[str, int], root: Path) -> Photos:
    """From each path's `content_id`. The names are below the root, so that it may move."""
    paths = sorted(hashes)
    sizes = inventory(paths, root).items()
    return {
        name: f"{size}:{hashes[path]:x}" for path, (name, size) in zip(paths, sizes, strict=False)
    }


def sizes_of(photos: Photos) -> Photos:
    return {name: int(str(photo).partition(":")[0]) for name, photo in photos.items()}


def check_same_run(
    folder: Path,
    before: Manifest,
    now: Manifest,
    photos: Photos,
    may_change: Collection[str],
    remedy: str,
) -> None:
    """Whether the run in that folder is the one that `now` and these photos ask for."""
    if before.command != now.command:
        raise PROMError(f"{folder} holds a run of another kind. Choose another --out.")
    fixed = {key: value for key, value in before.settings.items() if key not in may_change}
    refuse_changes(folder, fixed | before.sources, now.settings | now.sources, remedy)
    listed = read_json(folder / PHOTOS_FILE)
    if all(isinstance(photo, int) for photo in listed.values()):
        photos = sizes_of(photos)
    if listed and (changed := changes(listed, photos)):
        raise PROMError(
            f"{folder} was made with other photos ({changed}). Put them back, or {remedy}."
        )


def refuse_changes(
    made: Path, before: Mapping[str, Any], now: Mapping[str, Any], remedy: str
) -> None:
    """A setting that `before` lacks came with a later release, and is let pass."""
    changed = [
        f"{name} was {_shown(old)} and is now {_shown(now[name])}"
        for name, old in before.items()
        if name in now and not _is_same(old, now[name])
    ]
    if changed:
        raise PROMError(
            f"{made} was made with other settings: {'; '.join(changed)}. Change them back, or "
            f"{remedy}."
        )


def _is_same(old: Any, new: Any) -> bool:
    """A newer Lightning may give a logger or a callback further arguments."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_is_same(value, new.get(key)) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_same, old, new))
    return bool(old == new)


def _shown(value: Any) -> str:
    return "not set" if value is None else str(value)


def as_json(photos: Photos) -> bytes:
    return json.dumps(photos, indent=0, sort_keys=True).encode()


class Recorder(Callback):
    """Writes the manifest when a run begins, with each checkpoint, and when it has finished."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        earlier = read_manifest(folder) if runs.holds_a_run(folder) else None
        if earlier:
            given: dict[str, Any] = {"settings": manifest.settings, "sources": manifest.sources}
            manifest = replace(earlier, **given, finished=False)
        self._folder, self._manifest, self._is_resumed = folder, manifest, earlier is not None
        self._counted = cpu_seconds()

    def begin(self, photos: Photos) -> None:
        path = self._folder / PHOTOS_FILE
        if runs.is_first_process() and not (self._is_resumed and path.exists()):
            write_atomically(path, as_json(photos))
        self._save()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if gpu := gpu_name(trainer.strategy.root_device):
            self._save(gpu=gpu, cpu_seconds=None)

    def on_save_checkpoint(self, trainer: Trainer, *_: Any) -> None:
        packed = self._folder / WEIGHTS_FILE
        self._save(outdated_export=sha256_of(packed) if packed.is_file() else None)

    def finish(self) -> None:
        self._save(finished=True)

    def _save(self, **changes: Any) -> None:
        before, self._counted = self._counted, cpu_seconds()
        if (seconds := self._manifest.cpu_seconds) is not None:
            changes = {"cpu_seconds": round(seconds + self._counted - before, 2)} | changes
        self._manifest = replace(self._manifest, **changes)
        if runs.is_first_process():
            self._manifest.save(self._folder)


def cpu_seconds() -> float:
    """Of this process, and of its workers that have ended."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def gpu_name(device: torch.device) -> str | None:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return None if device.type == "cpu" else device.type
