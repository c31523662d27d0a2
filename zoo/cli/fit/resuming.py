"""Continue a run with the settings that it was started with."""

from collections.abc import Collection
from pathlib import Path

from jsonargparse import Namespace

from lightning_prom.errors import PROMError, warn
from zoo.cli import runs
from zoo.cli.fit import settings
from zoo.cli.fit.run_record import MAY_CHANGE
from zoo.cli.fit.training import run_name
from zoo.model_files import LAST


def continued(config: Namespace, given: Collection[str]) -> Namespace:
    """The saved settings with the changes that are allowed, and the run's folder as `resume`.

    A bare --resume starts a new run if there is none, so that a job can always pass it.
    """
    folder = _folder_of(config)
    versions = runs.logged(folder, runs.CONFIG)
    if runs.is_distillation(folder):
        raise PROMError(f"{folder} is a distillation. Use prom distill --resume {folder}.")
    if not runs.holds_a_run(folder):
        if config.resume is True:
            config.resume = False
            return config
        if not versions:
            raise PROMError(f"{folder} holds no checkpoint to resume from. Check the path.")
    if not versions:
        warn(f"{folder} has no saved settings. Give the ones that the run was started with.")
    saved = _saved_in(versions[-1]) if versions else config.clone()
    defaults, conflicts = settings.resolve({}), []
    for key in settings.names():
        is_given = key in given or config[key] != defaults[key]
        if not is_given or key in ("out", "resume") or _is_same(key, saved, config):
            continue
        if _may_change(key, saved):
            saved[key] = config[key]
        else:
            conflicts.append(f"{key} was {saved[key]} and is now {config[key]}")
    if conflicts:
        raise PROMError(
            f"Cannot resume {folder} with other settings: {'; '.join(conflicts)}. Use --resume "
            f"{folder} alone to continue it, or --weights {folder} to start a new run from it."
        )
    if runs.holds_a_run(folder):
        saved.resume = str(folder)
    else:  # it was stopped before its first checkpoint, and begins again
        saved.out = str(folder)
    return saved


def _saved_in(path: Path) -> Namespace:
    """A run of version 0.1.0 goes on as it began, though it does not name these settings."""
    earlier = {"monitor": "val/top1", "model.balance": False}
    return settings.resolve(earlier | settings.from_file(path))


def _folder_of(config: Namespace) -> Path:
    if config.resume is True:
        if not (config.out or config.weights or config.model.name):
            raise PROMError("Say which run to continue: --resume FOLDER.")
        return runs.run_folder(config.out, run_name(config), resume=True)
    folder = Path(config.resume).expanduser()
    folder = folder.parent if folder.name == LAST else folder
    if folder.is_file():
        raise PROMError(
            f"A run continues from its {LAST}, with --resume {folder.parent}. To start a new one "
            f"from this file, use --weights {folder}."
        )
    if config.out and _located(config.out) != folder.resolve():
        raise PROMError(f"A run continues in its own folder, {folder}. Leave out --out.")
    return folder


def _is_same(key: str, saved: Namespace, config: Namespace) -> bool:
    old, new = saved[key], config[key]
    if key in ("data.root", "weights") and old and new:
        return _located(old) == _located(new)
    if key == "seed_everything" and new is True:  # the run saved the seed that it drew
        return True
    return old == new


def _may_change(key: str, saved: Namespace) -> bool:
    if key == "data.root":  # the images have moved; they are compared later
        return not _located(saved[key]).exists()
    if key == "data.batch_size":  # then it only divides up each step
        return saved.total_batch_size is not None
    return key in MAY_CHANGE


def _located(path: str) -> Path:
    return Path(path).expanduser().resolve()
