"""Turn recipes, config files and options into one list of options, with clear errors."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import yaml

from lightning_prom.errors import PROMError, suggest
from lightning_prom.files import read_text
from zoo import recipes

_SHORTHANDS = {"model": "model.name", "data": "data.root", "epochs": "trainer.max_epochs"}
_SWITCHES = ("float", "resume", "zero_init_residual", "fast_bfloat16")
_MAX_CONFIG_CHARACTERS = 1_000_000


def as_options(arguments: Sequence[str], known: Collection[str]) -> list[str]:
    """Recipes come first, then config files, then options; a later setting wins."""
    given = list(_pairs(arguments))
    settings = [s for key, name in given if key == "recipe" for s in recipes.load(name).items()]
    settings += [s for key, path in given if key in ("config", "c") for s in _read_config(path)]
    settings += [(key, value) for key, value in given if key not in ("recipe", "config", "c")]
    options = []
    for key, value in settings:
        key = _SHORTHANDS.get(key, key)
        _check_known(key, known)
        text = value if isinstance(value, str) else json.dumps(value, default=str)
        options.append(f"--{key}={text}")
    return options


def _pairs(arguments: Sequence[str]) -> Iterator[tuple[str, str]]:
    rest = list(arguments)
    while rest:
        word = rest.pop(0)
        if not word.startswith("-"):
            raise PROMError(f"'{word}' needs an option before it, such as --model or --data.")
        key, has_value, value = word.lstrip("-").partition("=")
        key = key.replace("-", "_")
        if not has_value and rest and not rest[0].startswith("--"):
            value = rest.pop(0)
        elif not has_value and key in _SWITCHES:
            value = "true"
        elif not has_value:
            raise PROMError(f"--{key} needs a value, or is no option. {suggest(key, _SWITCHES)}")
        yield key, value


def _read_config(path: str) -> list[tuple[str, Any]]:
    text = read_text(path)
    if len(text) > _MAX_CONFIG_CHARACTERS:
        raise PROMError(f"{path} is too large for a config file. Check the path.")
    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"Line {mark.line + 1} of {path}" if mark else path
        raise PROMError(
            f"{where} is not valid YAML: {getattr(error, 'problem', error)}. "
            "Indent with spaces, and put Windows paths in single quotes."
        ) from error
    if not isinstance(content, dict):
        raise PROMError(f"{path} must hold settings such as 'model: {{lr: 0.001}}'.")
    settings = recipes.flatten(content)
    recipe = settings.pop("recipe", None)
    return [*(recipes.load(recipe).items() if recipe else ()), *settings.items()]


def _check_known(key: str, known: Collection[str]) -> None:
    parts = key.removesuffix("+").split(".")
    if key in known or ".".join(parts[:2]) in known:  # what lies deeper, jsonargparse checks
        return
    same_ending = [name for name in known if name.endswith(f".{parts[-1]}")]
    valid = [*known, *_SHORTHANDS, "recipe"]
    hint = f"Did you mean '{same_ending[0]}'?" if same_ending else suggest(key, valid)
    raise PROMError(f"There is no setting '{key}'. {hint}")
