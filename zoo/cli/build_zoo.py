"""prom build-zoo"""

from collections.abc import Sequence
from pathlib import Path

from lightning_prom.cost.plots import as_png, pareto_figure
from lightning_prom.errors import PROMError, listing
from lightning_prom.files import write_atomically
from lightning_prom.training.data.folders import existing_folder
from zoo import hub
from zoo.building import Build
from zoo.cli import distill, fit
from zoo.cli.common import Parser, add_visibility, print_table
from zoo.cli.list_models import matching
from zoo.cli.terminal import complain
from zoo.comparing import accuracy_points, price


def run(arguments: Sequence[str]) -> None:
    parser = Parser(
        "build-zoo",
        "Other options go to prom fit, or with --teachers to prom distill. Run it again to resume.",
    )
    parser.add_argument("--data", required=True, help="the folder of images")
    parser.add_argument(
        "--teachers",
        metavar="SOURCE",
        help="distil without labels, from this teacher or with 'auto' from each variant's relative",
    )
    parser.add_argument("--only", action="append", metavar="GLOB", help="these variants, not all")
    parser.add_argument("--out", default="runs/zoo", help="gets a folder for each variant")
    parser.add_argument("--publish", metavar="OWNER", help="publish to OWNER/VARIANT on the Hub")
    parser.add_argument("--dataset", help="the training data's name, in place of its folder's")
    parser.add_argument("--license", help="the licence to record for the weights")
    add_visibility(parser)
    options, others = parser.read_known(arguments)

    # Whatever would fail for every variant should fail before the first one trains.
    names = list(dict.fromkeys(v.name for glob in options.only or ["*"] for v in matching(glob)))
    (distill.read_options if options.teachers else fit.check_options)(others)
    if options.publish:
        hub.check_repo_id(f"{options.publish}/{names[0]}")
        hub.check_token(None)
    data, out = existing_folder(options.data), Path(options.out).expanduser()
    terms = (options.dataset, options.license, options.private)
    build = Build(data, out, others, options.teachers, options.publish, *terms)

    rows, models, failed = [], [], []
    for name in names:
        print(f"== {name}", flush=True)
        status, figures = "failed", ["", "", ""]
        try:
            path = build.packed(name)
            models.append(model := price(str(path)))
            figures = [
                "" if model.facts.accuracy is None else f"{model.facts.accuracy:.2%}",
                f"{path.stat().st_size / 1e6:.2f}",
                f"{model.report.energy_uj_7nm:.2f}",
            ]
            status = build.published(name).url if options.publish else "packed"
        except Exception as error:  # the other variants may still succeed
            complain("error", f"{name}: {error}")
            failed.append(name)
        rows.append((name, status, *figures))

    header = ("Variant", "Result", "Top-1", "File, MB", "Estimated µJ, 7 nm")
    print_table(header, rows, text_columns=2)
    if models and not options.teachers:  # without labels there is no accuracy to plot
        plot = write_atomically(out / "pareto.png", as_png(pareto_figure(accuracy_points(models))))
        print(f"The plots are in {plot}.")
    if failed:
        raise PROMError(f"{listing(failed)} failed. Run the same command again to retry.")
