"""From the settings of `prom fit` to a finished run."""

import sys
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, Scheme
from lightning_prom.errors import PROMError, check_number, listing, warn
from lightning_prom.layers import is_converted
from lightning_prom.models.info import attach, describe
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.launching import new_trainer
from lightning_prom.training.linear_probe import new_head
from zoo.cli import runs
from zoo.cli.disk import DiskSpaceCheck
from zoo.cli.first_weights import starting_point
from zoo.cli.fit import settings
from zoo.cli.fit.callbacks import CompileOnGPU, EpochLine, LogOftenEnough, StopOnNaN
from zoo.cli.fit.curves import draw_curves
from zoo.cli.fit.freezing import early_blocks, freeze
from zoo.cli.fit.record import SaveConfig, manifest_for, may_change, photos_of
from zoo.cli.fit.resuming import recorded, why_finished
from zoo.cli.recording import Photos, Recorder, check_same_run
from zoo.cli.stopping import stoppable
from zoo.cli.terminal import say
from zoo.filenames import LAST
from zoo.loading import load
from zoo.torch_files import read_torch_file


def train(config: Namespace) -> Path | None:
    """`config.resume` is the folder of the run to continue, or False."""
    if config.data.root is None:
        raise PROMError("Say where the images are: --data FOLDER, or --data TABLE.csv.")
    if config.seed_everything is not False:
        seed = None if config.seed_everything is True else config.seed_everything
        config.seed_everything = seed_everything(seed, workers=True)
    checkpoint = runs.latest_checkpoint(Path(config.resume)) if config.resume else None
    data = ImageFolderDataModule(**config.data.as_dict())
    if checkpoint:
        network, origin = _resumed(checkpoint, data.classes), f"the checkpoint {checkpoint}"
    else:
        network, origin = _started(config, data.classes)
    data.follow(describe(network), binding=bool(checkpoint))
    if config.freeze is None and not checkpoint:  # the run records the choice, for a resume
        config.freeze = _frozen_by_default(config, network, data) or False
    if config.freeze:
        origin += f", and training only {freeze(network, config.freeze, config.weights)}"
    arguments = {key: value for key, value in config.model.items() if key != "name"}
    module, photos = ImageClassifier(network, **arguments), photos_of(data)

    with runs.claimed(config.out, settings.run_name(config), bool(checkpoint)) as folder:
        recorder, saver = Recorder(folder, manifest_for(config)), SaveConfig(config, folder, photos)
        if checkpoint and (reason := _check_resumable(checkpoint, config, photos, saver)):
            say(f"There is no step left from the checkpoint {checkpoint}: {reason} to go on.")
            return folder if runs.is_first_process() else None
        with stoppable("fit", folder) as stopper:
            trainer = _trainer(config, folder, data.has_validation, saver, recorder, stopper)
            if config.total_batch_size is not None:
                _keep_total_batch(config.total_batch_size, trainer, data)
            if trainer.checkpoint_callbacks:
                DiskSpaceCheck(folder, checkpoints=1).check(trainer, module)
            recorder.begin(photos)
            del photos  # a large folder's list would stay in each worker's memory
            if runs.is_first_process():
                say(f"Starting from {origin}.")
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)  # it has been found safe
        if not trainer.global_step:
            raise PROMError("Nothing was trained. Raise --epochs, or the trainer's other limits.")
        if not trainer.is_global_zero:
            return None
        recorder.finish()
        if picture := draw_curves(folder):
            say(f"The run's curves are in {picture}.")
    return folder if (folder / LAST).exists() else None


def _started(config: Namespace, classes: list[str]) -> tuple[nn.Module, str]:
    network, origin = starting_point(
        config.model.name, config.weights, classes, config.zero_init_residual
    )
    if config.float and is_converted(network):
        raise PROMError(f"{config.weights} is already ternary. For --float, use --model NAME.")
    attach(network, describe(network).renamed(None, config.license))
    return network, origin


def _frozen_by_default(
    config: Namespace, network: nn.Module, data: ImageFolderDataModule
) -> list[str]:
    """An heir's early blocks have yet to learn, and a user's callback may need them to."""
    if config.model.name or config.trainer.callbacks or not new_head(network):
        return []
    return early_blocks(network, len(data.splits.samples("train")))


def _check_resumable(
    path: Path, config: Namespace, photos: Photos, saver: SaveConfig
) -> str | None:
    """The result is the reason why the run has no step left, if so."""
    folder, checkpoint = path.parent, read_torch_file(path)
    remedy = f"use --weights {folder} to start a new run from it"
    if not {"loops", "optimizer_states"} <= checkpoint.keys():
        raise PROMError(f"{path} holds no state of a run. Put the right one back, or {remedy}.")
    now, free = manifest_for(config), may_change(config)
    check_same_run(folder, recorded(folder), now, photos, free, remedy)
    saver.check(checkpoint, path, photos, remedy)
    return why_finished(checkpoint, config)


def _resumed(checkpoint: Path, classes: list[str]) -> nn.Module:
    """From the checkpoint alone, since the weights that the run began with may have changed."""
    network = load(checkpoint)
    before = describe(network).classes or classes
    if {*before} != {*classes}:
        new, gone = sorted({*classes} - {*before}), sorted({*before} - {*classes})
        changes = [f"{how}: {listing(c)}" for how, c in (("new", new), ("missing", gone)) if c]
        raise PROMError(
            f"Cannot resume {checkpoint.parent}, as the classes have changed "
            f"({'; '.join(changes)}). Use --weights {checkpoint.parent} to start a new run from it."
        )
    return network


def _trainer(
    config: Namespace,
    folder: Path,
    has_validation: bool,
    saver: SaveConfig,
    recorder: Recorder,
    stopper: Callback,
) -> Trainer:
    arguments = settings.parser().instantiate(config).trainer.as_dict()
    if arguments["logger"] in (None, True):
        arguments["logger"] = saver.logger
    arguments["default_root_dir"] = arguments["default_root_dir"] or folder
    if arguments["enable_progress_bar"] is None and not sys.stdout.isatty():
        arguments["enable_progress_bar"] = False
    if config.fast_bfloat16 and runs.has_fast_bfloat16_on(arguments["accelerator"]):
        arguments["precision"] = arguments["precision"] or "bf16-mixed"

    validates = has_validation and arguments["limit_val_batches"] != 0
    callbacks = [*_as_list(arguments["callbacks"]), _method(config), EpochLine(), StopOnNaN()]
    if arguments["log_every_n_steps"] is None and not arguments["barebones"]:
        callbacks.insert(0, LogOftenEnough())
    if not arguments["fast_dev_run"]:
        callbacks += [saver, recorder]
    if config.compile_on_gpu:
        callbacks.append(CompileOnGPU())
    if config.patience is not None:
        check_number("patience", config.patience, least=1, whole=True)
        if not validates:
            raise PROMError("--patience needs validation images. Add some, or leave it out.")
        callbacks.append(
            EarlyStopping(
                config.monitor, patience=config.patience, mode=runs.direction_of(config.monitor)
            )
        )
    if arguments["enable_checkpointing"] is not False:
        savers = runs.checkpointers(folder, config.monitor if validates else None)
        drafts = 0 if arguments["max_epochs"] == 1 else 1  # a single epoch replaces no checkpoint
        callbacks += [DiskSpaceCheck(folder, len(savers) + drafts), *savers, stopper]
    stops_early = any(isinstance(callback, EarlyStopping) for callback in callbacks)
    arguments["plugins"] = [*_as_list(arguments["plugins"]), runs.AtomicCheckpointIO(stops_early)]
    try:
        return new_trainer(**arguments | {"callbacks": callbacks})
    except (MisconfigurationException, ValueError) as error:
        raise PROMError(f"Lightning cannot use these trainer settings: {error}") from error


def _method(config: Namespace) -> Callback:
    has_terms = config.scheme.terms is not None
    if config.float and has_terms:
        raise PROMError("A float network has no ternary terms. Leave out --float or --terms.")
    if config.float:
        return ExactResume()
    scheme = Scheme(**{k: v for k, v in config.scheme.as_dict().items() if v is not None})
    is_given = has_terms or scheme != Scheme()
    return PROMCallback(scheme if is_given else None, **config.prom.as_dict())


def _keep_total_batch(total: int, trainer: Trainer, data: ImageFolderDataModule) -> None:
    check_number("total_batch_size", total, least=1, whole=True)
    devices = trainer.world_size
    size, batches = runs.split_batch(total, data.batch_size, devices)
    data.batch_size, trainer.accumulate_grad_batches = size, batches
    if (reached := size * batches * devices) != total:
        warn(f"{devices} devices cannot share {total} images evenly, so a step takes {reached}.")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
