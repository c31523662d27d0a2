"""From the command's options and a recipe to the builds that they ask for."""

import argparse
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lightning_prom.errors import PROMError
from lightning_prom.training.data.folders import existing_folder
from zoo.cli import distill, fit
from zoo.cli.build_zoo.builds import Build, PaperBuild
from zoo.cli.build_zoo.distilled import DistilledBuild, Lesson
from zoo.cli.build_zoo.notes import fingerprint
from zoo.cli.build_zoo.photos import collect
from zoo.cli.build_zoo.recipe import SHIPPED, Options, Recipe, as_arguments, read_recipe
from zoo.cli.build_zoo.scoring import Exam, identity
from zoo.cli.build_zoo.training import Run
from zoo.cli.fit import settings
from zoo.cli.fit.run_record import MAY_CHANGE
from zoo.model_files import WEIGHTS_FILE
from zoo.registry import VARIANTS

_RESULT = re.compile(r"([^/]+)(?:/run-([1-9]\d*))?")  # VARIANT or VARIANT/run-N
_SOURCES = ("teacher", "weights")
_LENGTHS = ("minutes", "steps")
# How long a run of prom fit lasts. It may be lengthened by hand, but a build's file depends on it.
_FIT_LENGTHS = {f"trainer.{name}" for name in ("max_epochs", "max_steps", "max_time")}


def given_terms(options: argparse.Namespace) -> dict[str, str]:
    return {name: text for name in ("dataset", "license") if (text := getattr(options, name))}


def paper_builds(
    names: Sequence[str], options: argparse.Namespace, others: list[str]
) -> list[Build]:
    if not options.data:
        raise PROMError("Give labelled images as --data FOLDER, or distil with --teachers auto.")
    if options.into and not options.publish:
        raise PROMError("--into enters these weights by their repos. Add --publish OWNER.")
    others = [word for name in options.recipe for word in ("--recipe", name)] + others
    chosen = {name: _fit_settings(["--recipe", name, *others]) for name in names}
    data, builds = existing_folder(options.data), list[Build]()
    photos = fingerprint([data])
    for name in names:
        folder = options.out / name
        command = ["fit", "--recipe", name, "--data", str(data), *others]
        run = Run(folder, command, chosen[name] | {"data": photos})
        terms = given_terms(options)
        builds.append(PaperBuild(variant=name, folder=folder, run=run, terms=terms, data=data))
    return builds


def distilled_builds(
    names: Sequence[str], options: argparse.Namespace, others: list[str]
) -> list[Build]:
    recipe = _recipe(options)
    if not (names := [name for name in recipe.variants if name in names]):
        raise PROMError(
            f"The recipe has none of those variants, only {', '.join(recipe.variants)}."
        )
    if not options.data and not recipe.photos:
        raise PROMError("Say where the photos are: --data FOLDER.")
    if options.into and (options.data or not recipe.test_photos):
        raise PROMError("--into needs the photos and the test photos of a recipe, not --data.")
    _lessons(recipe, others, options.out, [])  # finds mistakes before anything is downloaded

    terms, hub_ids, exam = {}, [], None
    if options.data:
        data = [existing_folder(options.data)]
    else:
        downloads = Path(options.downloads or options.out / "photos").expanduser()
        data, tests = collect(recipe, downloads)
        terms["dataset"] = ", and ".join(source.description for source in recipe.photos.values())
        terms |= {"license": recipe.license} if recipe.license else {}
        hub_ids = sorted({source.hub_id for source in recipe.photos.values() if source.hub_id})
        if recipe.test_photos:
            exam = Exam(recipe.test_photos.description, tests, downloads / "test")
    lessons = _lessons(recipe, others, options.out, data)
    return [
        DistilledBuild(
            variant=name,
            folder=options.out / name,
            run=lessons[name][-1],
            terms=terms | given_terms(options),
            hub_ids=hub_ids,
            exam=exam,
        )
        for name in names
    ]


def _fit_settings(arguments: list[str]) -> dict[str, Any]:
    """Those that decide the result and are not the default."""
    config, defaults = fit.read_settings(arguments)[0], settings.resolve({})
    free = {*MAY_CHANGE, "data.batch_size"} - _FIT_LENGTHS  # the total batch is fixed
    return {k: config[k] for k in settings.names() if config[k] != defaults[k] and k not in free}


def _recipe(options: argparse.Namespace) -> Recipe:
    if len(options.recipe) > (options.teachers == "auto"):
        raise PROMError("A recipe names its own teachers. Give one --recipe, with --teachers auto.")
    if options.teachers == "auto":
        return read_recipe(options.recipe[0] if options.recipe else SHIPPED)
    # With its tag, a variant is the bundled set and not a result of this build.
    variant = VARIANTS.get(options.teachers)
    teacher = f"{variant.name}:{variant.weights[0].tag}" if variant else options.teachers
    return Recipe({name: [{"teacher": teacher}] for name in VARIANTS})


def _lessons(
    recipe: Recipe, others: list[str], out: Path, data: list[Path]
) -> dict[str, list[Lesson]]:
    """Each variant's runs. `others` are the options of the command line, which override theirs."""
    given = vars(distill.read_options(others))
    for name in ("model", "resume", *_SOURCES):
        if given[name]:
            raise PROMError(f"The build sets --{name} for each variant. Leave it out.")
    photos = fingerprint(data)
    lessons: dict[str, list[Lesson]] = {}
    for variant, runs in recipe.variants.items():
        if any(given[name] is not None for name in _LENGTHS):  # of the whole variant
            runs = [{name: value for name, value in runs[0].items() if name not in _LENGTHS}]
        own: list[Lesson] = []
        for number, options in enumerate(runs, 1):
            try:
                needs = _results_in(options, lessons) | ({"weights": own[-1]} if own else {})
                folder = out / variant / f"run-{number}"
                own.append(_lesson(variant, folder, options, others, needs, data, photos))
            except PROMError as error:
                raise PROMError(f"Run {number} of {variant}: {error}") from error
        lessons[variant] = own
    return lessons


def _results_in(options: Options, lessons: dict[str, list[Lesson]]) -> dict[str, Lesson]:
    """The runs of other variants that the options name."""
    results = {}
    for option in _SOURCES:
        match = _RESULT.fullmatch(str(options.get(option)))
        if match and match[1] in VARIANTS:
            runs = lessons.get(match[1], [])
            if not 0 < (number := int(match[2] or len(runs))) <= len(runs):
                raise PROMError(
                    f"{match[0]} is not made further up in the recipe. "
                    f"For the bundled set, write {match[1]}:distilled."
                )
            results[option] = runs[number - 1]
    return results


def _lesson(
    variant: str,
    folder: Path,
    options: Options,
    others: list[str],
    needs: dict[str, Lesson],
    data: list[Path],
    photos: str,
) -> Lesson:
    own = {name: value for name, value in options.items() if name not in needs}
    arguments = ["--model", variant, *as_arguments(own), *others]
    read, defaults = distill.read_options(arguments), vars(distill.read_options([]))
    chosen = {
        name: identity(value) if name in _SOURCES else value
        for name, value in vars(read).items()
        if value != defaults[name] and name not in distill._NOT_SAVED
    }
    # A published file says how it was made, but not what files on its maker's machine are called.
    shown = {
        name: "FILE" if Path(str(value)).is_absolute() else value
        for name, value in vars(read).items()
        if name in chosen and name != "model"
    } | {name: options[name] for name in needs if name in options}
    written = as_arguments({name.replace("_", "-"): value for name, value in shown.items()})
    return Lesson(
        folder,
        ["distill", *arguments, *(f"--data={path}" for path in data)],
        chosen | {"data": photos},
        needs,
        gpu=torch.cuda.get_device_name() if distill.uses_cuda(read) else None,
        variant=variant,
        written=shlex.join(["prom", "distill", *written]),
        teacher=read.teacher or str(needs["teacher"].folder / WEIGHTS_FILE),
        teacher_model=read.teacher_model or variant,
        weights=read.weights,
    )
