"""Continue a run with the settings that it was started with."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from lightning_prom.errors import PROMError, warn
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from zoo.cli import runs
from zoo.cli.fit import settings
from zoo.cli.fit.record import manifest_for
from zoo.filenames import SETTINGS_FILE
from zoo.loading import load
from zoo.manifest import Manifest, manifest_in


def continued(config: Namespace, given: Collection[str]) -> Namespace:
    """The saved settings with the given ones, and as `resume` the run's folder or False."""
    if config.resume is True and not (config.out or config.weights or config.model.name):
        raise PROMError("Say which run to continue: --resume FOLDER.")
    folder = runs.folder_to_resume("fit", config.resume, config.out, settings.run_name(config))
    if folder is None:
        config.resume = False
        return config
    if not (stored := _saved_settings(folder) or recorded(folder).settings):
        warn(f"{folder} has no saved settings. Give the ones that the run was started with.")
    saved, defaults = settings.resolve(stored), settings.resolve({})
    for key in settings.names():
        is_given = key in given or config[key] != defaults[key]
        if is_given and not _means_the_same(key, saved[key], config[key]):
            saved[key] = config[key]
    saved.out = str(folder)
    saved.resume = runs.holds_a_run(folder) and str(folder)  # or else it begins again
    return saved


def recorded(folder: Path) -> Manifest:
    """The manifest of a run that has begun. An earlier release kept only its config file."""
    manifest = manifest_in(folder)
    if manifest.settings or not (saved := _saved_settings(folder)):
        return manifest
    return replace(manifest, settings=manifest_for(settings.resolve(saved)).settings)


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


def _saved_settings(folder: Path) -> settings.Settings:
    """From the latest config file, so that an edit to it is followed or refused, not ignored."""
    versions = runs.logged(folder, SETTINGS_FILE)
    saved = settings.from_file(versions[-1]) if versions else {}
    return _migrated(saved, folder) if saved and "monitor" not in saved else saved


def _migrated(saved: settings.Settings, folder: Path) -> settings.Settings:
    """A run of version 0.1.0 goes on as it began, when the defaults were others."""
    saved = {"monitor": "val/top1", "model.balance": False} | saved
    if saved.get("data.augmentation") == "auto" and runs.holds_a_run(folder):
        network = load(runs.latest_checkpoint(folder))
        _, height, width = (describe(network).preprocessing or Preprocessing()).input_size
        saved["data.augmentation"] = "light" if height * width <= 128 * 128 else "paper"
    return saved


def _means_the_same(key: str, saved: Any, given: Any) -> bool:
    if key == "weights" and saved and given:
        return Path(saved).expanduser().resolve() == Path(given).expanduser().resolve()
    return key == "seed_everything" and given is True  # the run has saved the seed that it drew
