"""prom fit"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, Scheme
from lightning_prom.errors import PROMError, check_number, warn
from lightning_prom.layers import is_converted
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.hardware import has_fast_bfloat16
from zoo import runs
from zoo.cli.settings import as_options
from zoo.starting import starting_point

_HELP = """Train on a folder of images. --model NAME, --data FOLDER and --epochs N are short
for --model.name, --data.root and --trainer.max_epochs. --recipe NAME starts from named settings,
such as a variant's name for the paper's; --config FILE overrides those, and options override both.
"""
_OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "weights": (
        str | None,
        None,
        "Start from these: anything that zoo.load takes, torchvision/NAME, timm/NAME, or a "
        "state-dict file for --model.",
    ),
    "float": (bool, False, "Train the float baseline."),
    "out": (str | None, None, "The run's folder; by default a new one under runs/."),
    "resume": (bool, False, "Continue from the run's last checkpoint, if it has one."),
    "total_batch_size": (
        int | None,
        None,
        "Images per optimizer step on any number of devices. data.batch_size is then the most "
        "that one device takes at a time.",
    ),
    "zero_init_residual": (bool, False, "From scratch, start with silent residual branches."),
    "fast_bfloat16": (bool, False, "Use bf16-mixed precision if the hardware has it."),
    "license": (str | None, None, "The licence to record for the trained weights."),
}
_FROM_THE_WEIGHTS = {"image_size": int, "mean": list[float], "std": list[float]}


def run(arguments: Sequence[str]) -> None:
    folder = fit(arguments)
    if folder is not None:
        print(f"Checkpoints and logs are in {folder}. Use {runs.final_checkpoint(folder)}.")


def fit(arguments: Sequence[str]) -> Path | None:
    """Train; the first process of a run gets its folder back."""
    cli = _FitCLI(arguments)
    last = cli.folder / runs.LAST
    resumes = cli.config.resume and last.exists()
    if cli.trainer.is_global_zero:
        print(f"Starting from {f'the checkpoint {last}' if resumes else cli.origin}.", flush=True)
    cli.trainer.fit(
        cli.model, datamodule=cli.datamodule, ckpt_path=last if resumes else None, weights_only=True
    )
    return cli.folder if cli.trainer.is_global_zero and last.exists() else None


def check_options(arguments: Sequence[str]) -> None:
    """Raise now what `fit` would raise later about these options."""
    _FitOptions(arguments)


class _FitOptions(LightningCLI):
    """Parses, and builds nothing."""

    def __init__(self, arguments: Sequence[str]) -> None:
        try:
            super().__init__(
                args=list(arguments),
                run=False,
                seed_everything_default=0,
                trainer_defaults={"max_epochs": 10, "enable_model_summary": False},
                parser_kwargs={"prog": "prom fit", "description": _HELP, "exit_on_error": False},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
        except ArgumentError as error:
            raise PROMError(f"{_gist(error)}. See `prom fit --help`.") from error

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, (kind, default, purpose) in _OPTIONS.items():
            parser.add_argument(f"--{name}", type=kind, default=default, help=purpose)

        skip = {"model", "num_classes", "teacher", "distillation"}
        parser.add_class_arguments(ImageClassifier, "model", skip=skip, instantiate=False)
        parser.add_argument(
            "--model.name", type=str | None, help="A variant to train from scratch."
        )

        skip = {"root", *_FROM_THE_WEIGHTS}
        parser.add_class_arguments(ImageFolderDataModule, "data", skip=skip, instantiate=False)
        parser.add_argument("--data.root", type=str | None, help="The folder of images.")
        for name, kind in _FROM_THE_WEIGHTS.items():
            purpose = "By default that of --weights, or else ImageNet's."
            parser.add_argument(f"--data.{name}", type=kind | None, help=purpose)

        parser.add_class_arguments(Scheme, "scheme")
        parser.add_class_arguments(PROMCallback, "prom", skip={"scheme"}, instantiate=False)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        requests = [word for word in args if word in ("-h", "--help", "--print_config")]
        known = [action.dest for action in parser._actions if action.dest != "help"]
        options = as_options([word for word in args if word not in requests], known)
        self.config = parser.parse_args([*options, *requests])

    def instantiate_classes(self) -> None:
        pass


class _FitCLI(_FitOptions):
    def instantiate_classes(self) -> None:
        config = self.config_init = self.parser.instantiate_classes(self.config)
        data, model = config.data.as_dict(), config.model.as_dict()
        if data["root"] is None:
            raise PROMError("Say where the images are: --data FOLDER.")
        name = model.pop("name")
        self.folder = runs.run_folder(config.out, _run_name(name, config), config.resume)

        classes = ImageFolderDataModule(data["root"]).classes
        network, self.origin = starting_point(
            name, config.weights, classes, config.zero_init_residual
        )
        if config.float and is_converted(network):
            raise PROMError(f"{config.weights} is already ternary. For --float, use --model NAME.")
        description = describe(network).renamed(None, config.license)
        attach(network, description)
        for key in _FROM_THE_WEIGHTS:
            if data[key] is None:
                data[key] = getattr(description.preprocessing or Preprocessing(), key)

        self.model = ImageClassifier(network, **model)
        self.datamodule = ImageFolderDataModule(**data)
        self.trainer = self._make_trainer()
        if config.total_batch_size is not None:
            self._keep_total_batch(config.total_batch_size)

    def _make_trainer(self) -> Trainer:
        config = self.config_init
        settings = config.trainer.as_dict()
        plugins = settings["plugins"] or []
        settings["plugins"] = [*(plugins if isinstance(plugins, list) else [plugins])]
        settings["plugins"].append(runs.AtomicCheckpointIO())
        if settings["logger"] in (None, True):
            settings["logger"] = CSVLogger(self.folder, name="logs")
        settings["default_root_dir"] = settings["default_root_dir"] or self.folder
        on_gpu = torch.cuda.is_available() and settings["accelerator"] != "cpu"
        if config.fast_bfloat16 and has_fast_bfloat16(torch.device("cuda" if on_gpu else "cpu")):
            settings["precision"] = settings["precision"] or "bf16-mixed"

        scheme = None if config.scheme == Scheme() else config.scheme
        method = ExactResume() if config.float else PROMCallback(scheme, **config.prom.as_dict())
        callbacks: list[Callback] = [method, _EpochLine()]
        if settings["enable_checkpointing"] is not False:
            validates = self.datamodule.has_validation and settings["limit_val_batches"] != 0
            callbacks += runs.checkpointers(self.folder, validates)
        if settings["logger"] is False:  # the config is saved beside the logs
            self.save_config_callback = None
        return self._instantiate_trainer(settings, callbacks)

    def _keep_total_batch(self, total: int) -> None:
        check_number("total_batch_size", total, least=1, whole=True)
        devices = self.trainer.num_devices * self.trainer.num_nodes
        size, batches = runs.split_batch(total, self.datamodule.batch_size, devices)
        self.datamodule.batch_size, self.trainer.accumulate_grad_batches = size, batches
        if (reached := size * batches * devices) != total:
            warn(
                f"{devices} devices cannot share {total} images evenly, so a step takes {reached}."
            )


class _EpochLine(Callback):
    """One line an epoch, which unlike the progress bar also reaches a log file."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        parts = [f"loss {metrics['train/loss']:.3f}"] if "train/loss" in metrics else []
        parts += [f"top-{k} {metrics[f'val/top{k}']:.2%}" for k in (1, 5) if "val/top1" in metrics]
        pl_module.print(f"Epoch {trainer.current_epoch + 1}: {', '.join(parts)}", flush=True)


def _gist(error: ArgumentError) -> str:
    """jsonargparse lists every type that it tried, over many lines."""
    key = re.match(r'Parser key "(.+?)"', str(error))
    given = re.search(r"(?:Got|Given) value: (.*)", str(error))
    kinds = re.findall(
        r"Expected (?:an? )?(?!.*NoneType)(.*?)(?:\. Got.*)?$", str(error), re.MULTILINE
    )
    if not (key and given and kinds):
        return str(error)
    expected = re.sub(r"<class '|'>|typing\.(Literal)?", "", " or ".join(kinds))
    return f"{key[1]} takes {expected}, not '{given[1]}'"


def _run_name(model: str | None, config: Any) -> str:
    name = model or Path(config.weights or "").name
    return f"{name}-float" if config.float else name
