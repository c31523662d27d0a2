"""The picture of a run: loss, accuracy, learning rate and the share of zero weights."""

import csv
import itertools
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lightning_prom.cost.plots import as_png
from lightning_prom.files import write_atomically
from zoo.cli import runs
from zoo.filenames import LOGS

Curves = dict[str, dict[int, float]]  # by column, then by optimizer step

_TRAINING, _VALIDATION = "#2a6fb0", "#e08a1e"
# Each panel's title, whether it shows a share, and its columns
_PANELS = (
    ("Loss", False, ("train/loss", "val/loss")),
    ("Top-1 accuracy", True, ("val/top1",)),
    ("Learning rate", False, ("train/lr",)),
    ("Ternary weights that are zero", True, ("prom/zero",)),
)
_MOST_MARKERS = 40


def draw_curves(folder: Path) -> Path | None:
    """Writes the picture beside the run's logs, if they hold anything to draw."""
    figure = curves_figure(read_curves(folder))
    if figure is None:
        return None
    return write_atomically(folder / LOGS / "curves.png", as_png(figure))


def read_curves(folder: Path) -> Curves:
    """Each resumption has a log of its own, which replaces the steps that it repeats."""
    curves: Curves = {}
    for path in runs.logged(folder, "metrics.csv"):
        part = _read_log(path)
        if part:
            start = min(step for points in part.values() for step in points)
            curves = {
                name: {s: v for s, v in curves.get(name, {}).items() if s < start} | part[name]
                for name in {*curves, *part}
            }
    return curves


def curves_figure(curves: Curves) -> Figure | None:
    panels = [panel for panel in _PANELS if any(curves.get(name) for name in panel[2])]
    if not panels:
        return None
    rows = (len(panels) + 1) // 2
    figure = Figure(figsize=(10, 3.2 * rows + 0.4), layout="constrained")
    reset, lines = _reset_step(curves), {}
    for index, (title, is_share, names) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 2, index, sharex=figure.axes[0] if figure.axes else None)
        for name in filter(curves.get, names):
            validates = name.startswith("val/")
            steps, values = zip(*sorted(curves[name].items()), strict=True)
            [lines["validation" if validates else "training"]] = axes.plot(
                steps,
                values,
                color=_VALIDATION if validates else _TRAINING,
                marker="." if len(steps) <= _MOST_MARKERS else None,
                gid=name,
            )
        if reset is not None:
            lines["weight-decay reset"] = axes.axvline(
                reset, color="grey", linestyle="--", linewidth=1, gid="reset"
            )
        axes.set(title=title, xlabel="Optimizer step")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        if is_share:
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _read_log(path: Path) -> Curves:
    curves: Curves = defaultdict(dict)
    with path.open(newline="", encoding="utf-8", errors="replace") as file:
        for row in csv.DictReader(file):
            for name, cell in row.items():
                with suppress(TypeError, ValueError):  # an empty cell, or a row cut off by a kill
                    step, value = int(row["step"]) + 1, float(cell)  # Lightning counts from 0
                    curves[name][step] = value
    return curves


def _reset_step(curves: Curves) -> int | None:
    """The first logged step without weight decay that follows one with it."""
    decays = sorted(curves.get("train/weight_decay", {}).items())
    drops = (step for (_, old), (step, new) in itertools.pairwise(decays) if old and not new)
    return next(drops, None)
