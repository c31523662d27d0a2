"""Combine recipes, config files and options into the checked settings of a run."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from jsonargparse import ArgumentError, Namespace

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from zoo.cli import recipes, schema
from zoo.cli.config import Setting, read_config
from zoo.cli.terminal import nearest

SHORTHANDS = {
    "model": "model.name",
    "data": "data.root",
    "epochs": "trainer.max_epochs",
    "batch_size": "data.batch_size",
    "image_size": "data.image_size",
    "lr": "model.lr",
}
# Defaults that a run saves under Lightning 2.6, and that its older releases do not know
_LATER_DEFAULTS = {"trainer.enable_autolog_hparams": "true", "trainer.model_registry": None}


def from_recipe(name: str) -> list[Setting]:
    return [Setting(key, value) for key, value in recipes.load(name).items()]


def from_file(path: PathLike) -> list[Setting]:
    """The settings of the recipe that the file names, and then its own."""
    given = [s for s in read_config(path) if not _says_nothing(s)]
    inherited = [s for r in given if r.key == "recipe" and r.value for s in from_recipe(r.value)]
    own: dict[str, Setting] = {}
    for setting in in_full(s for s in given if s.key != "recipe"):
        if own.setdefault(setting.key, setting) is not setting:
            raise setting.error(f"{setting.key} is set a second time. Write it once.")
    return [*inherited, *own.values()]


def in_full(settings: Iterable[Setting]) -> Iterator[Setting]:
    """The settings under their long names."""
    for setting in settings:
        key = setting.key.replace("-", "_")
        if key == "device":
            yield from _for_device(setting)
        else:
            yield setting._replace(key=SHORTHANDS.get(key, key))


def check_name(setting: Setting) -> None:
    parts = setting.key.removesuffix("+").split(".")
    if ".".join(parts[:2]) in (*schema.TYPES, *schema.SECTIONS):  # jsonargparse checks the rest
        return
    # A section's name is left out of the comparison, or all its settings would look alike.
    valid = [*schema.TYPES, *SHORTHANDS, "device", "recipe"]
    valid.sort(key=lambda key: key.split(".")[:-1] == parts[:-1])
    by_ending = {key.rpartition(".")[2]: key for key in valid}
    meant = nearest(parts[-1], by_ending)
    hint = f"Did you mean '{by_ending[meant]}'?" if meant else "See `prom fit --help-all`."
    raise setting.error(f"There is no setting '{setting.key}'. {hint}")


def resolve(settings: Sequence[Setting], nested: Sequence[str] = ()) -> Namespace:
    """The defaults, overridden by each setting in turn.

    `nested` are options in jsonargparse's syntax that reach inside a setting, such as
    --trainer.callbacks+=EarlyStopping --trainer.callbacks.monitor=val/loss.
    """
    for setting in settings:
        check_name(setting)
    texts = [s for s in settings if schema.TYPES.get(s.key) == str | None and _is_scalar(s)]
    others = [s for s in settings if s not in texts]
    try:
        config = schema.parser().parse_args([*map(_as_option, others), *nested])
    except ArgumentError as error:
        raise _explained(others, error) from error
    for setting in texts:  # jsonargparse would read "#1" as a YAML comment
        config[setting.key] = setting.value
    return config


def as_yaml(config: Namespace) -> str:
    return schema.parser().dump(config, skip_unset=False)


def _says_nothing(setting: Setting) -> bool:
    if setting.key in schema.SECTIONS:
        return setting.value is None
    return setting.key not in schema.TYPES and setting[:2] in _LATER_DEFAULTS.items()


def _for_device(setting: Setting) -> list[Setting]:
    kind, _, index = str(setting.value).lower().partition(":")
    if index and not (index.isdecimal() and kind in ("cuda", "gpu")):
        raise setting.error(f"device takes cpu, cuda, cuda:N or mps, not '{setting.value}'.")
    chosen = [Setting("trainer.accelerator", kind, setting.place)]
    return [*chosen, Setting("trainer.devices", [int(index)], setting.place)] if index else chosen


def _is_scalar(setting: Setting) -> bool:
    return isinstance(setting.value, str | None)


def _as_option(setting: Setting) -> str:
    kind, value = schema.TYPES.get(setting.key), setting.value
    if schema.is_list_of_text(kind) and value is None:
        value = []
    elif schema.is_list_of_text(kind) and isinstance(value, list):
        value = [str(item) for item in value]
    elif schema.is_list_of_text(kind) and isinstance(value, str) and not value.startswith("["):
        value = [value]
    elif isinstance(value, str):
        value = next((c for c in schema.choices(kind) if c == value.lower()), value)
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return f"--{setting.key}={text}"


def _explained(settings: Sequence[Setting], error: ArgumentError) -> PROMError:
    """jsonargparse does not say where a value came from, so try each setting by itself."""
    for setting in settings:
        with suppress(ArgumentError):
            schema.parser().parse_args([_as_option(setting)], defaults=False)
            continue
        if setting.key in schema.TYPES and _is_scalar(setting):
            given = "nothing" if setting.value is None else f"'{setting.value}'"
            expected = schema.in_words(schema.TYPES[setting.key])
            return setting.error(f"{setting.key} takes {expected}, not {given}.")
        return setting.error(str(error))
    return PROMError(f"{error}. See `prom fit --help-all`.")
