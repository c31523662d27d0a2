"""Every setting of `prom fit`, with its type. Most are arguments of the classes that it builds."""

import inspect
from collections.abc import Sequence
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import lightning
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, Scheme

SECTIONS: dict[str, Any] = {
    "model": ImageClassifier,
    "data": ImageFolderDataModule,
    "scheme": Scheme,
    "prom": PROMCallback,
    "trainer": Trainer,
}

# Arguments that the command supplies itself
_SUPPLIED = {"model": {"model", "num_classes", "teacher", "distillation"}, "prom": {"scheme"}}


def _arguments_of(section: str) -> dict[str, Any]:
    parameters = inspect.signature(SECTIONS[section]).parameters
    return {n: p.annotation for n, p in parameters.items() if n not in _SUPPLIED.get(section, ())}


# The type, the default and the help of the command's own settings
OWN: dict[str, tuple[Any, Any, str]] = {
    "seed_everything": (bool | int, 0, "The seed; true draws one, and false sets none."),
    "weights": (
        str | None,
        None,
        "Start from these: anything that zoo.load takes, torchvision/NAME, timm/NAME, or a "
        "state-dict file for --model.",
    ),
    "float": (bool, False, "Train the float baseline."),
    "out": (str | None, None, "The run's folder; by default a new one under runs/."),
    "resume": (bool | str, False, "The folder of a run to continue; true finds it by its name."),
    "patience": (int | None, None, "Stop after this many validations without a better top-1."),
    "total_batch_size": (
        int | None,
        None,
        "Images per optimizer step on any number of devices. data.batch_size is then the most "
        "that one device takes at a time.",
    ),
    "zero_init_residual": (
        bool,
        False,
        "From scratch, set the last norm of each residual branch to zero, so that each block "
        "starts by passing its input on.",
    ),
    "fast_bfloat16": (bool, False, "Use bf16-mixed precision if the hardware has it."),
    "compile_on_gpu": (bool, False, "Use torch.compile if the device is a CUDA GPU."),
    "license": (str | None, None, "Terms to add to those of the starting weights."),
    "model.name": (str | None, None, "A variant to train from scratch."),
    "data.root": (str | None, None, "The folder of images."),
}
TYPES: dict[str, Any] = {
    f"{section}.{name}": kind
    for section in SECTIONS
    for name, kind in _arguments_of(section).items()
} | {key: kind for key, (kind, _, _) in OWN.items()}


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
    for key, (kind, default, purpose) in OWN.items():
        parser.add_argument(f"--{key}", type=kind, default=default, help=purpose)
    for section in ("model", "data", "scheme", "prom"):
        own = {key.removeprefix(f"{section}.") for key in OWN if key.startswith(f"{section}.")}
        skip: Any = own | _SUPPLIED.get(section, set())
        parser.add_class_arguments(SECTIONS[section], section, skip=skip, instantiate=False)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({"trainer.max_epochs": 10, "trainer.enable_model_summary": False})
    return parser


def alternatives(kind: Any) -> list[Any]:
    """The members of a union, without None."""
    members = get_args(kind) if get_origin(kind) in (Union, UnionType) else [kind]
    return [member for member in members if member is not type(None)]


def choices(kind: Any) -> list[Any]:
    return [c for one in alternatives(kind) if get_origin(one) is Literal for c in get_args(one)]


def is_list_of_text(kind: Any) -> bool:
    return get_origin(kind) in (list, Sequence) and get_args(kind) == (str,)


def in_words(kind: Any) -> str:
    """
    >>> in_words(int | list[int] | None)
    'a whole number or a list'
    """
    words = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
    words |= {list: "a list", tuple: "a list", Sequence: "a list", dict: "a mapping"}
    origins = [get_origin(one) or one for one in alternatives(kind)]
    named = [words.get(origin, "a class_path") for origin in origins if origin is not Literal]
    return " or ".join(dict.fromkeys([*map(str, choices(kind)), *named]))
