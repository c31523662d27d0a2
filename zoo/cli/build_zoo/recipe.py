"""Read the settings file of a distilled zoo. recipe.yaml, beside this file, explains its form."""

import json
import re
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from lightning_prom.errors import PROMError, check_choice
from lightning_prom.files import PathLike
from zoo.cli.config import read_config
from zoo.registry import VARIANTS

SHIPPED = Path(__file__).with_name("recipe.yaml")

_SET_BY_THE_BUILD = ("model", "data", "out", "resume", "dataset", "license")

Options = dict[str, Any]  # of prom distill, such as {"lr-factor": 0.5}


@dataclass(frozen=True, kw_only=True)
class Source:
    """Photos in a git repository."""

    description: str
    repo: str
    commit: str


@dataclass(frozen=True, kw_only=True)
class Collection(Source):
    folders: list[str]
    hub_id: str | None = None  # of the data set that the photos are from


@dataclass(frozen=True, kw_only=True)
class TestSet(Source):
    list: str


@dataclass(frozen=True)
class Recipe:
    variants: dict[str, list[Options]]
    photos: dict[str, Collection] = field(default_factory=dict)
    test_photos: TestSet | None = None
    license: str | None = None


_S = TypeVar("_S", bound=Source)


def chosen_recipe(teachers: str, paths: list[str]) -> Recipe:
    """As --teachers and --recipe name it."""
    if len(paths) > (teachers == "auto"):
        raise PROMError("A recipe names its own teachers. Give one --recipe, with --teachers auto.")
    if teachers == "auto":
        return read_recipe(paths[0] if paths else SHIPPED)
    # With its tag, a variant is the bundled set and not a result of this build.
    variant = VARIANTS.get(teachers)
    teacher = f"{variant.name}:{variant.weights[0].tag}" if variant else teachers
    return Recipe({name: [{"teacher": teacher}] for name in VARIANTS})


def read_recipe(path: PathLike) -> Recipe:
    sections = read_config(path)
    try:
        for name, section in sections.items():
            check_choice("section", name, [entry.name for entry in fields(Recipe)])
            if section is not None and not isinstance(section, str if name == "license" else dict):
                raise PROMError(f"{name} has another form than in {SHIPPED}. Follow that file.")
        variants, photos, test = (sections.get(n) for n in ("variants", "photos", "test_photos"))
        if not variants:
            raise PROMError(f"It names no variants. Follow {SHIPPED}.")
        return Recipe(
            {name: _runs(name, runs) for name, runs in variants.items()},
            {name: _collection(name, given) for name, given in (photos or {}).items()},
            _source(TestSet, "test_photos", test) if test else None,
            sections.get("license"),
        )
    except PROMError as error:
        raise PROMError(f"{path}: {error}") from error


def as_arguments(options: Options) -> list[str]:
    """
    >>> as_arguments({"steps": 5, "balance": False, "reuse": None})
    ['--steps', '5', '--no-balance']
    """
    arguments = []
    for name, value in options.items():
        if isinstance(value, bool):
            arguments.append(f"--{name}" if value else f"--no-{name}")
        elif value is not None:
            arguments += [f"--{name}", json.dumps(value) if isinstance(value, dict) else str(value)]
    return arguments


def _runs(variant: str, given: Any) -> list[Options]:
    name, _, tag = variant.partition(":")
    check_choice("variant", name, VARIANTS)
    if not re.fullmatch(r"[a-z\d]*", tag):
        raise PROMError(f"The tag of {variant} may have only small letters and digits.")
    if not given or not isinstance(given, list) or not all(isinstance(r, dict) for r in given):
        raise PROMError(
            f"{variant} takes a list of runs, as in '- {{teacher: NAME, minutes: 30}}'."
        )
    runs: list[Options] = []
    for written in given:
        options = {name.lstrip("-").replace("_", "-"): value for name, value in written.items()}
        for name in options:
            if name in _SET_BY_THE_BUILD or (runs and name == "weights"):
                raise PROMError(f"Run {len(runs) + 1} of {variant} cannot set {name}. Remove it.")
        if runs and "teacher" not in options:
            options = {k: v for k, v in runs[-1].items() if k.startswith("teacher")} | options
        if not options.get("teacher"):
            raise PROMError(f"{variant} has no teacher. Name one in its first run.")
        runs.append(options)
    return runs


def _collection(name: str, given: Any) -> Collection:
    if not re.fullmatch(r"\w[\w-]*", name) or name in ("clones", "test"):
        raise PROMError(f"'{name}' cannot be the folder of a collection. Choose another name.")
    return _source(Collection, name, given)


def _source(kind: type[_S], name: str, given: Any) -> _S:
    given = given if isinstance(given, dict) else {}
    for key in given:
        check_choice(f"setting of {name} called", key, [entry.name for entry in fields(kind)])
    for entry in fields(kind):
        if entry.default is MISSING and not given.get(entry.name):
            raise PROMError(f"{name} has no {entry.name}. Add it, as {SHIPPED} does.")
    values = {key: value for key, value in given.items() if value is not None}
    if folders := given.get("folders"):
        values["folders"] = [*map(str, folders if isinstance(folders, list) else [folders])]
    if not re.fullmatch(r"[0-9a-fA-F]{7,64}", values["commit"]):
        raise PROMError(f"The commit of {name} must be a hash, so that its photos cannot change.")
    return kind(**values)
