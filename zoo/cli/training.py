"""From the settings of `prom fit` to a finished run."""

import sys
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningModule, Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, Scheme
from lightning_prom.errors import PROMError, check_number, listing, warn
from lightning_prom.files import write_atomically
from lightning_prom.layers import is_converted
from lightning_prom.models.info import attach, describe
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.hardware import has_fast_bfloat16
from lightning_prom.training.launching import new_trainer
from zoo import runs
from zoo.cli import schema, settings
from zoo.cli.curves import draw_curves
from zoo.cli.stopping import stoppable
from zoo.cli.terminal import say
from zoo.folders import LAST
from zoo.loading import load
from zoo.starting import starting_point

_CURVE_POINTS = 30


def train(config: Namespace) -> Path | None:
    """`config.resume` is the folder of the run to continue, or False."""
    if config.data.root is None:
        raise PROMError("Say where the images are: --data FOLDER.")
    if config.seed_everything is not False:
        seed = None if config.seed_everything is True else config.seed_everything
        config.seed_everything = seed_everything(seed, workers=True)
    checkpoint = runs.latest_checkpoint(Path(config.resume)) if config.resume else None
    classes = ImageFolderDataModule(config.data.root).classes
    if checkpoint:
        network, origin = _resumed(checkpoint, classes), f"the checkpoint {checkpoint}"
    else:
        network, origin = _started(config, classes)
    arguments = {key: value for key, value in config.model.items() if key != "name"}
    module, data = ImageClassifier(network, **arguments), _datamodule(config, network)

    with runs.claimed(config.resume or config.out, run_name(config), bool(checkpoint)) as folder:
        with stoppable("fit", folder) as stopper:
            trainer = _trainer(config, folder, data.has_validation, stopper)
            if config.total_batch_size is not None:
                _keep_total_batch(config.total_batch_size, trainer, data)
            if runs.is_first_process():
                say(f"Starting from {origin}.")
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)  # load() has found it safe
        if not trainer.is_global_zero:
            return None
        if picture := draw_curves(folder):
            say(f"The run's curves are in {picture}.")
    return folder if (folder / LAST).exists() else None


def run_name(config: Namespace) -> str:
    name = config.model.name or Path(config.weights or "").name
    return f"{name}-float" if config.float else name


def _started(config: Namespace, classes: list[str]) -> tuple[nn.Module, str]:
    network, origin = starting_point(
        config.model.name, config.weights, classes, config.zero_init_residual
    )
    if config.float and is_converted(network):
        raise PROMError(f"{config.weights} is already ternary. For --float, use --model NAME.")
    attach(network, describe(network).renamed(None, config.license))
    return network, origin


def _resumed(checkpoint: Path, classes: list[str]) -> nn.Module:
    """From the checkpoint alone, since the weights that the run began with may have changed."""
    network = load(checkpoint)
    before = describe(network).classes or classes
    if list(before) != classes:
        new, gone = sorted({*classes} - {*before}), sorted({*before} - {*classes})
        changes = [f"{how}: {listing(c)}" for how, c in (("new", new), ("missing", gone)) if c]
        raise PROMError(
            f"Cannot resume {checkpoint.parent}, as the classes have changed "
            f"({'; '.join(changes)}). Use --weights {checkpoint.parent} to start a new run from it."
        )
    return network


def _datamodule(config: Namespace, network: nn.Module) -> ImageFolderDataModule:
    arguments = config.data.as_dict()
    known = describe(network).preprocessing
    for key in schema.FROM_THE_WEIGHTS:
        if arguments[key] is None and known:
            arguments[key] = getattr(known, key)
        elif arguments[key] is None:
            del arguments[key]
    data = ImageFolderDataModule(**arguments)
    if config.resume and known:  # with the range of values that the run measured at its start
        data.preprocessing = known
    return data


def _trainer(config: Namespace, folder: Path, has_validation: bool, stopper: Callback) -> Trainer:
    arguments = schema.parser().instantiate(config).trainer.as_dict()
    logger = CSVLogger(folder, name=runs.LOGS)
    if arguments["logger"] in (None, True):
        arguments["logger"] = logger
    arguments["plugins"] = [*_as_list(arguments["plugins"]), runs.AtomicCheckpointIO()]
    arguments["default_root_dir"] = arguments["default_root_dir"] or folder
    if arguments["enable_progress_bar"] is None and not sys.stdout.isatty():
        arguments["enable_progress_bar"] = False
    on_gpu = torch.cuda.is_available() and arguments["accelerator"] != "cpu"
    if config.fast_bfloat16 and has_fast_bfloat16(torch.device("cuda" if on_gpu else "cpu")):
        arguments["precision"] = arguments["precision"] or "bf16-mixed"

    validates = has_validation and arguments["limit_val_batches"] != 0
    callbacks = [*_as_list(arguments["callbacks"]), _method(config), _EpochLine()]
    if arguments["log_every_n_steps"] is None and not arguments["barebones"]:
        callbacks.insert(0, _LogOftenEnough())
    if not arguments["fast_dev_run"]:
        callbacks.append(_SaveConfig(config, Path(logger.log_dir)))
    if config.patience is not None:
        check_number("patience", config.patience, least=1, whole=True)
        if not validates:
            raise PROMError("--patience needs validation images. Add some, or leave it out.")
        callbacks.append(EarlyStopping("val/top1", patience=config.patience, mode="max"))
    if arguments["enable_checkpointing"] is not False:
        callbacks += [*runs.checkpointers(folder, validates), stopper]
    try:
        return new_trainer(**arguments | {"callbacks": callbacks})
    except (MisconfigurationException, ValueError) as error:
        raise PROMError(f"Lightning cannot use these trainer settings: {error}") from error


def _method(config: Namespace) -> Callback:
    if config.float:
        return ExactResume()
    scheme = Scheme(**config.scheme.as_dict())
    return PROMCallback(None if scheme == Scheme() else scheme, **config.prom.as_dict())


def _keep_total_batch(total: int, trainer: Trainer, data: ImageFolderDataModule) -> None:
    check_number("total_batch_size", total, least=1, whole=True)
    devices = trainer.world_size
    size, batches = runs.split_batch(total, data.batch_size, devices)
    data.batch_size, trainer.accumulate_grad_batches = size, batches
    if (reached := size * batches * devices) != total:
        warn(f"{devices} devices cannot share {total} images evenly, so a step takes {reached}.")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


class _SaveConfig(Callback):
    """In the run's folder whatever the logger is, since --resume reads it from there."""

    def __init__(self, config: Namespace, logs: Path) -> None:
        config = config.clone()
        config.resume = False
        self._text, self._logs = settings.as_yaml(config), logs

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            write_atomically(self._logs / runs.CONFIG, self._text.encode())


class _LogOftenEnough(Callback):
    """Lightning logs every 50 steps, which would leave a short run without curves."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        if 0 < total < 50 * _CURVE_POINTS:
            trainer.log_every_n_steps = max(int(total) // _CURVE_POINTS, 1)  # type: ignore[attr-defined]


class _EpochLine(Callback):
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
        pl_module.print(f"Epoch {trainer.current_epoch + 1}: {', '.join(parts)}")
        sys.stdout.flush()  # tqdm's progress bar refuses flush=True
