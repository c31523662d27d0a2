"""Every setting of `prom fit`, as jsonargparse reads it from recipes, files and options."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin

import lightning
from jsonargparse import ArgumentError, Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, Scheme
from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from lightning_prom.training.data.columns import Columns
from zoo.cli import recipes
from zoo.cli.common import device_settings
from zoo.cli.config import line_of, read_config, read_value
from zoo.cli.terminal import nearest

Settings = dict[str, Any]  # under dotted keys, such as "model.lr"
Monitor = Literal["val/balanced_accuracy", "val/f1", "val/top1", "val/top5", "val/loss"]

_SECTIONS = ("model", "data", "scheme", "prom", "trainer")
_SHORTHANDS = {
    "model": "model.name",
    "data": "data.root",
    "epochs": "trainer.max_epochs",
    "batch_size": "data.batch_size",
    "image_size": "data.image_size",
    "lr": "model.lr",
    "terms": "scheme.terms",
    **{name: f"data.{name}" for name in Columns._fields},
}
_CHOICES = ("model.optimizer", "model.schedule", "data.augmentation", "data.interpolation")
_GLOBS = ("scheme.exclude", "scheme.ternary_linear", "scheme.int8_pointwise")
_SEE_HELP = "what `prom fit --help-all` shows"
_WORDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    tuple: "a list",
}


@cache
def parser() -> LightningArgumentParser:
    """Checks values against their types, and builds the objects that a class_path names."""
    parser = LightningArgumentParser(
        prog="prom fit",
        usage="%(prog)s [OPTIONS]",
        description="Every setting. A config file takes the same names.",
        dump_header=[f"lightning.pytorch=={lightning.__version__}"],
        add_help=False,
        exit_on_error=False,
    )

    def add(key: str, kind: Any, purpose: str, default: Any = None) -> None:
        parser.add_argument(f"--{key}", type=kind, default=default, help=purpose)

    add("seed_everything", bool | int, "The seed; true draws one, and false sets none.", 0)
    add("weights", str | None, "Start from anything that zoo.load takes.")
    add("float", bool, "Train the float baseline.", False)
    add("out", str | None, "The run's folder; by default a new one under runs/.")
    add("resume", bool | str, "The folder of a run to continue; true finds it by its name.", False)
    add("patience", int | None, "Stop after this many validations without a better `monitor`.")
    add("monitor", Monitor, "The figure that chooses best.ckpt.", "val/balanced_accuracy")
    purpose = "Globs of modules to freeze. True is all but the head, and null may be early blocks."
    add("freeze", bool | list[str] | None, purpose)
    add("total_batch_size", int | None, "Images per optimizer step, on any number of devices.")
    add("zero_init_residual", bool, "From scratch, let each block begin as the identity.", False)
    add("fast_bfloat16", bool, "Use bf16-mixed precision if the hardware has it.", False)
    add("compile_on_gpu", bool, "Use torch.compile if the device is a CUDA GPU.", False)
    add("license", str | None, "Terms to add to those of the starting weights.")
    add("model.name", str | None, "The architecture.")
    add("data.root", str | None, "The folder of images, or a CSV file of paths and labels.")
    supplied: Any = {"model", "num_classes", "teacher", "distillation", "root", "scheme"}
    supplied |= {"multilabel", "train_transform", "val_transform", "terms"}
    classes = (ImageClassifier, ImageFolderDataModule, Scheme, PROMCallback)
    for section, kind in zip(_SECTIONS, classes, strict=False):
        parser.add_class_arguments(kind, section, skip=supplied, instantiate=False)
    purpose = "Of each ternary weight, as in Scheme. By default one, or as many as --weights has."
    add("scheme.terms", int | dict[str, int] | None, purpose)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({"trainer.max_epochs": 10, "trainer.enable_model_summary": False})
    return parser


@cache
def names() -> list[str]:
    return list(parser().get_defaults().keys())


def from_file(path: PathLike) -> Settings:
    """The settings of the recipe that the file names, and then its own."""
    given, own, written = recipes.flatten(read_config(path)), Settings(), dict[str, str]()
    recipe = given.pop("recipe", None)
    try:
        for name, value in given.items():
            setting = {} if name in _SECTIONS and value is None else in_full(name, value)
            if twice := own.keys() & setting:
                raise PROMError(f"{min(twice)} is set a second time. Write it once.")
            own, written = own | setting, written | dict.fromkeys(setting, name)
        resolve(own)
    except PROMError as error:
        name = written[error.key] if isinstance(error, _WrongValue) else name
        raise PROMError(f"Line {line_of(name, path)} of {path}: {error}") from error
    return (recipes.load(recipe) if recipe else {}) | own


def in_full(name: str, value: Any) -> Settings:
    """One setting under its long name, and with its value as its class spells it."""
    key = _SHORTHANDS.get(key := name.replace("-", "_"), key)
    if key == "device":
        return {f"trainer.{name}": chosen for name, chosen in device_settings(str(value)).items()}
    if key in _SECTIONS and isinstance(section := read_value(str(value)), dict):
        return {k: v for n in section for k, v in in_full(f"{key}.{n}", section[n]).items()}
    if key in _CHOICES and isinstance(value, str):
        value = value.lower()
    if key == "monitor" and isinstance(value, str):
        value = f"val/{value.lower().removeprefix('val/').replace('-', '_')}"
    if key == "freeze" and isinstance(value, str) and isinstance(read_value(value), str):
        value = value.lower() == "true" if value.lower() in ("true", "false") else [value]
    is_unset = (key, value) == ("scheme.int8_pointwise", None)
    if key in _GLOBS and not isinstance(value, list) and not is_unset:
        value = read_value(str(value or "[]"))
        value = value if isinstance(value, list) else [value]
    _check_name(key)
    return {key: value}


def resolve(settings: Settings, nested: Sequence[str] = ()) -> Namespace:
    """The defaults with these changes.

    `nested` are options that reach inside a setting, such as --trainer.callbacks.monitor=val/loss.
    """
    try:
        config = _parse(settings)
        config = parser().parse_args(list(nested), config) if nested else config
    except ArgumentError as error:
        for key, value in settings.items():  # jsonargparse's error does not say which it is about
            try:
                _parse({key: value}, defaults=False)
            except ArgumentError as own:
                raise _WrongValue(key, value, own) from error
        raise PROMError(f"{error}. See `prom fit --help-all`.") from error
    for key, value in settings.items():
        if isinstance(value, str) and config.get(key) is None:  # such as "#1", taken for a comment
            config[key] = value
    return config


def run_name(config: Namespace) -> str:
    name = config.model.name or Path(config.weights or "").name
    return f"{name}-float" if config.float else name


def as_yaml(config: Namespace) -> str:
    return parser().dump(config, skip_unset=False)


def _parse(settings: Settings, defaults: bool = True) -> Namespace:
    """None would pass for any type."""
    spelt = {key: "null" if value is None else value for key, value in settings.items()}
    return parser().parse_object(spelt, defaults=defaults)


class _WrongValue(PROMError):
    """In words, where jsonargparse would list Python's classes."""

    def __init__(self, key: str, value: Any, error: ArgumentError) -> None:
        self.key, message = key, str(error)
        if key in names() and not isinstance(value, list | dict):
            kind = vars(parser()._option_string_actions[f"--{key}"])["_typehint"]
            members = [get_origin(m) or m for m in get_args(kind) or [kind] if m is not NoneType]
            words = [m if isinstance(m, str) else _WORDS.get(m, _SEE_HELP) for m in members]
            given = "nothing" if value is None else f"'{value}'"
            message = f"{key} takes {' or '.join(dict.fromkeys(words))}, not {given}."
        super().__init__(message)


def _check_name(key: str) -> None:
    parts = key.removesuffix("+").split(".")
    if ".".join(parts[:2]) in names():  # jsonargparse checks the rest
        return
    # A section's name is left out of the comparison, or all its settings would look alike.
    valid = [*names(), *_SHORTHANDS, "device", "recipe"]
    valid.sort(key=lambda key: key.split(".")[:-1] == parts[:-1])
    by_ending = {key.rpartition(".")[2]: key for key in valid}
    meant = nearest(parts[-1], by_ending)
    hint = f"Did you mean '{by_ending[meant]}'?" if meant else "See `prom fit --help-all`."
    raise PROMError(f"There is no setting '{key}'. {hint}")
