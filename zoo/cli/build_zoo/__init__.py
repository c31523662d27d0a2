"""prom build-zoo: for each variant, train what is left of its runs, pack it, and deliver it."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lightning_prom.cost.plots import as_png, pareto_figure
from lightning_prom.errors import PROMError, listing
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.training.data.folders import existing_folder
from zoo import hub
from zoo.cli import distill, fit
from zoo.cli.build_zoo import results
from zoo.cli.build_zoo.photos import collect
from zoo.cli.build_zoo.planning import Run, distillations, paper_run
from zoo.cli.build_zoo.process import run_prom
from zoo.cli.build_zoo.recipe import chosen_recipe
from zoo.cli.build_zoo.results import Dataset
from zoo.cli.build_zoo.scoring import TestPhotos
from zoo.cli.common import Parser, add_visibility, print_table
from zoo.cli.comparing import accuracy_points, price
from zoo.cli.list_models import matching
from zoo.cli.runs import holds_a_run
from zoo.cli.terminal import complain, say
from zoo.filenames import WEIGHTS_FILE
from zoo.manifest import manifest_in
from zoo.publishing import publish
from zoo.registry import VARIANTS, read_sets


def run(arguments: Sequence[str]) -> None:
    options, others = _parser().read_known(arguments)
    options.out = Path(options.out).expanduser()
    names = list(dict.fromkeys(v.name for glob in options.only or ["*"] for v in matching(glob)))
    if options.dry_run:
        _preview(names, options)
        return

    # Whatever can be known to fail should fail before the first variant trains.
    if options.publish:
        hub.check_repo_id(f"{options.publish}/{names[0]}")
        hub.check_token(None)
    options.into = options.into and existing_folder(options.into)
    plan = _plan_distillation if options.teachers else _plan_paper
    last_runs, data = plan(names, options, others)
    for last in last_runs:
        _check(last, data, options.out / last.name)
    _build_all(last_runs, data, options)


def _parser() -> Parser:
    parser = Parser(
        "build-zoo",
        "Other options go to prom fit, or with --teachers to prom distill. Run it again to resume.",
    )
    add = parser.add_argument
    add("--teachers", metavar="SOURCE", help="distil from this teacher, or 'auto' for a recipe's")
    add("--recipe", metavar="FILE", action="append", default=[], help="in place of the zoo's own")
    add("--data", metavar="FOLDER", help="the images; with --teachers auto, by default a recipe's")
    add("--downloads", metavar="FOLDER", help="keeps the recipe's photos (default OUT/photos)")
    add("--only", action="append", metavar="GLOB", help="these variants, not all")
    add("--out", default="runs/zoo", help="gets a folder for each variant")
    add("--into", metavar="FOLDER", help="enter the results in a registry, such as zoo/weights")
    add("--publish", metavar="OWNER", help="publish to OWNER/VARIANT on the Hub")
    purpose = "only write the repos of what is built there (default preview)"
    add("--dry-run", nargs="?", const="preview", metavar="FOLDER", help=purpose)
    add("--dataset", help="a name for the training data, to record in the files")
    add("--license", help="terms to add to those that the weights carry")
    add("--force", action="store_true", help="replace a repo or card that prom did not write")
    add_visibility(parser)
    return parser


def _plan_paper(
    names: list[str], options: argparse.Namespace, others: list[str]
) -> tuple[list[Run], Dataset]:
    if not options.data:
        raise PROMError("Give labelled images as --data FOLDER, or distil with --teachers auto.")
    if options.into and not options.publish:
        raise PROMError("--into enters these weights by their repos. Add --publish OWNER.")
    others = [word for name in options.recipe for word in ("--recipe", name)] + others
    folder = existing_folder(options.data)
    if not (names := [name for name in names if VARIANTS[name].paper]):
        raise PROMError("The paper has no recipe for those variants. Distil them with --teachers.")
    runs = [paper_run(name, options.out, folder, others) for name in names]
    return runs, Dataset({"dataset": options.dataset, "license": options.license}, labelled=folder)


def _plan_distillation(
    names: list[str], options: argparse.Namespace, others: list[str]
) -> tuple[list[Run], Dataset]:
    recipe = chosen_recipe(options.teachers, options.recipe)
    if not (names := [name for name in recipe.variants if name.partition(":")[0] in names]):
        raise PROMError(
            f"The recipe has none of those variants, only {', '.join(recipe.variants)}."
        )
    if not options.data and not recipe.photos:
        raise PROMError("Say where the photos are: --data FOLDER.")
    if options.into and (options.data or not recipe.test_photos):
        raise PROMError("--into needs the photos and the test photos of a recipe, not --data.")
    distillations(recipe, options.out, others)  # finds mistakes before anything is downloaded

    if options.data:
        folders = [existing_folder(options.data)]
        data = Dataset({"dataset": options.dataset, "license": options.license})
    else:
        downloads = Path(options.downloads or options.out / "photos").expanduser()
        folders, test_photos = collect(recipe, downloads)
        name = ", and ".join(source.description for source in recipe.photos.values())
        data = Dataset(
            {"dataset": options.dataset or name, "license": options.license or recipe.license},
            test=TestPhotos(recipe.test_photos, test_photos) if recipe.test_photos else None,
            hub_ids=sorted({source.hub_id for source in recipe.photos.values() if source.hub_id}),
        )
    runs = distillations(recipe, options.out, [*others, *(f"--data={path}" for path in folders)])
    return [runs[name][-1] for name in names], data


def _check(last: Run, data: Dataset, folder: Path) -> None:
    """Refuse a variant's folder that was filled with other settings."""
    if folder != last.folder and holds_a_run(folder):
        raise PROMError(f"{folder} holds a run of another kind. Choose another --out.")
    remedy = "remove that folder to train it anew"
    for each in last.in_order():
        if holds_a_run(each.folder):
            command = fit if each.command == "fit" else distill
            command.check_is_run_of(each.arguments, each.folder, remedy)
    if (folder / WEIGHTS_FILE).exists():
        results.check_terms(folder / WEIGHTS_FILE, data.terms)


def _build_all(last_runs: list[Run], data: Dataset, options: argparse.Namespace) -> None:
    rows, models, failed = [], [], []
    for last in last_runs:
        say(f"== {last.name}")
        file = options.out / last.name / WEIGHTS_FILE
        status, figures = "failed", ["", "", ""]
        try:
            _build(last, data, file)
            models.append(model := price(str(file)))
            figures = [
                "" if model.description.accuracy is None else f"{model.description.accuracy:.2%}",
                f"{file.stat().st_size / 1e6:.2f}",
                f"{model.report.energy_uj_7nm:.2f}",
            ]
            status = _deliver(last, file, options)
        except Exception as error:  # the other variants may still succeed
            complain("error", f"{last.name}: {error}")
            failed.append(last.name)
        rows.append((last.name, status, *figures))

    header = ("Variant", "Result", "Top-1", "File, MB", "Estimated µJ, 7 nm")
    print_table(header, rows, text_columns=2)
    if models and not options.teachers:  # only ImageNet's accuracies compare with the paper's
        figure = pareto_figure(accuracy_points(models))
        say(f"The plots are in {write_atomically(options.out / 'pareto.png', as_png(figure))}.")
    if failed:
        raise PROMError(f"{listing(failed)} failed. Run the same command again to retry.")


def _build(last: Run, data: Dataset, file: Path) -> None:
    for each in last.in_order():
        if not (each.result.exists() and manifest_in(each.folder).finished):
            run_prom([each.command, *each.arguments, "--out", str(each.folder), "--resume"])
    results.pack_result(last, data, file)
    if data.test and not _is_recorded(last.variant, file, file.parent):
        results.distilled_record(file, last, data.test).save(last.variant, file.parent)


def _deliver(last: Run, file: Path, options: argparse.Namespace) -> str:
    """A distilled set goes into the registry as a file, and one from ImageNet as its repo."""
    places, variant, repo = [], last.variant, f"{options.publish}/{last.name}"
    if options.publish:
        url, revision, sha256 = publish(file, repo, private=options.private, force=options.force)
        places.append(url)
    if options.into and options.teachers:
        write_atomically(options.into / f"{variant}.{last.tag}.safetensors", file.read_bytes())
        if not _is_recorded(variant, file, options.into):  # which may have gained figures since
            read_sets(variant, file.parent)[0].save(variant, options.into)
    elif options.into:
        record = results.record_of(file, "imagenet")
        replace(record, repo=repo, revision=revision, sha256=sha256).save(variant, options.into)
    if options.into:
        places.append(str(options.into))
    return ", ".join(places) or "packed"


def _is_recorded(variant: str, file: Path, folder: Path) -> bool:
    return sha256_of(file) in {record.sha256 for record in read_sets(variant, folder)}


def _preview(names: list[str], options: argparse.Namespace) -> None:
    files = (
        options.out.glob(f"{name}{tag}/{WEIGHTS_FILE}") for name in names for tag in ("", "-*")
    )
    built = [file.parent.name for found in files for file in sorted(found)]
    if not built:
        raise PROMError(f"{options.out} holds no finished variant. Build it, or check --out.")
    terms = {name: text for name in ("dataset", "license") if (text := getattr(options, name))}
    for name in built:
        file, repo = options.out / name / WEIGHTS_FILE, f"{options.publish or 'OWNER'}/{name}"
        if terms:
            results.check_terms(file, terms)
        say(f"Prepared {repo} in {publish(file, repo, dry_run=Path(options.dry_run, name)).url}.")
    say("Nothing was trained or uploaded.")
