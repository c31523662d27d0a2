"""prom build-zoo"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from lightning_prom.cost.plots import as_png, pareto_figure
from lightning_prom.errors import PROMError, listing
from lightning_prom.files import write_atomically
from lightning_prom.training.data.folders import existing_folder
from zoo import hub
from zoo.cli.build_zoo.builds import Build, check_terms
from zoo.cli.build_zoo.planning import distilled_builds, given_terms, paper_builds
from zoo.cli.common import Parser, add_visibility, print_table
from zoo.cli.comparing import accuracy_points, price
from zoo.cli.list_models import matching
from zoo.cli.terminal import complain, say
from zoo.model_files import WEIGHTS_FILE
from zoo.publishing import publish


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
    builds = (distilled_builds if options.teachers else paper_builds)(names, options, others)
    for build in builds:
        build.check()
    _build(builds, options)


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
    add("--dataset", help="the training data's name, in place of its folder's")
    add("--license", help="terms to add to those that the weights carry")
    add("--force", action="store_true", help="replace a repo or card that prom did not write")
    add_visibility(parser)
    return parser


def _build(builds: list[Build], options: argparse.Namespace) -> None:
    rows, models, failed = [], [], []
    for build in builds:
        say(f"== {build.variant}")
        status, figures = "failed", ["", "", ""]
        try:
            build.finish()
            models.append(model := price(str(build.file)))
            figures = [
                "" if model.facts.accuracy is None else f"{model.facts.accuracy:.2%}",
                f"{build.file.stat().st_size / 1e6:.2f}",
                f"{model.report.energy_uj_7nm:.2f}",
            ]
            status = _deliver(build, options)
        except Exception as error:  # the other variants may still succeed
            complain("error", f"{build.variant}: {error}")
            failed.append(build.variant)
        rows.append((build.variant, status, *figures))

    header = ("Variant", "Result", "Top-1", "File, MB", "Estimated µJ, 7 nm")
    print_table(header, rows, text_columns=2)
    if models and not options.teachers:  # only ImageNet's accuracies compare with the paper's
        figure = pareto_figure(accuracy_points(models))
        say(f"The plots are in {write_atomically(options.out / 'pareto.png', as_png(figure))}.")
    if failed:
        raise PROMError(f"{listing(failed)} failed. Run the same command again to retry.")


def _deliver(build: Build, options: argparse.Namespace) -> str:
    places = []
    if options.publish:
        published = build.publish(options.publish, private=options.private, force=options.force)
        places.append(published.url)
    if options.into:
        build.register(options.into)
        places.append(str(options.into))
    return ", ".join(places) or "packed"


def _preview(names: list[str], options: argparse.Namespace) -> None:
    built = [name for name in names if (options.out / name / WEIGHTS_FILE).exists()]
    if not built:
        raise PROMError(f"{options.out} holds no finished variant. Build it, or check --out.")
    for name in built:
        file, repo = options.out / name / WEIGHTS_FILE, f"{options.publish or 'OWNER'}/{name}"
        if terms := given_terms(options):
            check_terms(file, terms, all_given=False)
        say(f"Prepared {repo} in {publish(file, repo, dry_run=Path(options.dry_run, name)).url}.")
    say("Nothing was trained or uploaded.")
