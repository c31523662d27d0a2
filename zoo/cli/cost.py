"""prom cost"""

import json
from collections.abc import Sequence
from pathlib import Path

from lightning_prom.cost import CostReport
from lightning_prom.cost.formats import UNIFORM_FORMATS
from lightning_prom.cost.plots import as_png, cost_figure, pareto_figure
from lightning_prom.errors import PROMError, listing
from lightning_prom.export.c_folder.budget import ASSUMPTIONS
from lightning_prom.files import write_atomically
from zoo.cli.budgets import Budgets, budgets_of
from zoo.cli.common import (
    MODEL_HELP,
    Parser,
    add_architecture,
    free_picture,
    positive,
    print_table,
    write_csv,
)
from zoo.cli.comparing import Priced, accuracy_points, price
from zoo.cli.terminal import say
from zoo.registry import list_models


def run(arguments: Sequence[str]) -> None:
    parser = Parser("cost", "For the paper's setting, add --image-size 224.")
    parser.add_argument("models", nargs="+", help=f"{MODEL_HELP}; or a glob of variants")
    add_architecture(parser)
    parser.add_argument("--image-size", type=positive, help="by default the model's own")
    parser.add_argument("--layers", action="store_true", help="list every layer in the table")
    parser.add_argument("--format", choices=("table", "json", "csv"), default="table")
    parser.add_argument("--plot", nargs="?", const="cost.png", help="draw to this PNG file")
    parser.add_argument("--force", action="store_true", help="replace the plot if it exists")
    options = parser.read(arguments)

    plot = free_picture(options.plot, options.force) if options.plot else None
    sources = [name for source in options.models for name in list_models(source) or [source]]
    models = [price(source, options.image_size, options.architecture) for source in sources]
    if options.format == "json":
        reports = [
            {"model": model.name, **model.report.to_dict()}
            | _budgets(model, options.architecture).to_dict()
            for model in models
        ]
        print(json.dumps(reports[0] if len(reports) == 1 else reports, indent=2))
    elif options.format == "csv":
        _print_csv(models)
    else:
        for model in models:
            print_cost(model, options.layers)
            if memory := _budgets(model, options.architecture).in_words():
                print(f"A C folder takes {memory}, {ASSUMPTIONS}.")
    if plot:
        _draw(models, plot)
        if options.format == "table":
            say(f"The plot is in {plot}.")


def print_cost(model: Priced, layers: bool = False) -> None:
    report, half = model.report, model.report.priced_as("float16")
    if layers:
        header = ("Layer", "Kind", "Format", "Additions", "Multiplications", "Bytes", "µJ, 7 nm")
        rows = (
            (
                *(layer.name, layer.kind, layer.full_format),
                *(f"{n:,.0f}" for n in (layer.additions, layer.multiplications, layer.size_bytes)),
                f"{layer.energy_uj_7nm:.4f}",
            )
            for layer in report.layers
        )
        print_table(header, rows, text_columns=3)

    versions = {name: report.priced_as(name) for name in UNIFORM_FORMATS}
    versions |= {"PROM": report} if report.is_quantized else {}
    header = ("Format", "Multiplies", "MB", "µJ, 45 nm", "µJ, 7 nm", "Smaller", "Less energy")
    print_table(header, (_row(name, v, half) for name, v in versions.items()), _title(model))
    print("Savings are against float16, at 7 nm. Energy is an estimate from operation counts.")
    if (terms := report.most_terms) > 1:
        print(f"A weight has up to {terms} terms: our extension, not the paper's method.")
    if report.is_quantized:
        skipping = (report.energy_uj_skipping_zeros(node) for node in (45, 7))
        print("Skipping zero weights: {:.3g} µJ at 45 nm, {:.3g} µJ at 7 nm.".format(*skipping))
        ours, int8 = (v.energy_uj_with_int32_sums(7) for v in (report, versions["int8"]))
        print(f"With 32-bit sums: {ours:.3g} µJ at 7 nm, against {int8:.3g} µJ in int8.")
    if report.uncounted:
        say(f"Not counted: {listing(report.uncounted)}.")


def _budgets(model: Priced, architecture: str | None) -> Budgets:
    if not (model.report.is_quantized and model.trained):
        return Budgets()
    return budgets_of(model.name, model.report.input_size, architecture)


def _draw(models: Sequence[Priced], path: Path) -> None:
    if len(models) == 1:
        figure = cost_figure(models[0].report, _title(models[0]))
    elif points := accuracy_points(models):
        figure = pareto_figure(points)
    else:
        raise PROMError("None of these models has a recorded accuracy. Use prom export --data.")
    write_atomically(path, as_png(figure))


def _title(model: Priced) -> str:
    _, *sides = model.report.input_size
    size = " × ".join(map(str, dict.fromkeys(sides))) + (" px" if len(sides) == 2 else " samples")
    remark = "" if model.description.input_size else " (it records no size)"
    return f"{model.name} at {size}{remark}" + " (1000 classes, untrained)" * (not model.trained)


def _row(name: str, report: CostReport, half: CostReport) -> tuple[str, ...]:
    return (
        name,
        f"{report.multiplications / 1e6:,.1f} M",
        *(f"{n:,.2f}" for n in (report.size_mb, report.energy_uj_45nm, report.energy_uj_7nm)),
        f"{half.size_mb / report.size_mb:.1f}×",
        f"{half.energy_uj_7nm / report.energy_uj_7nm:.1f}×",
    )


def _print_csv(models: Sequence[Priced]) -> None:
    """A row for each layer, then the totals as the network is and in each other format."""
    for index, model in enumerate(models):
        figures = model.report.to_dict()
        columns = list(figures["layers"][0])
        totals = {"as it is": figures} | figures["formats"]
        rows = figures["layers"] + [
            {**values, "name": "total", "kind": "", "format": name}
            for name, values in totals.items()
        ]
        write_csv([("model", *columns)] * (index == 0))
        write_csv((model.name, *(row[column] for column in columns)) for row in rows)
