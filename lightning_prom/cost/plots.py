"""The paper's figures, drawn for any network."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from lightning_prom.cost.report import CostReport

_BLUE, _ORANGE, _GREY = "#2a6fb0", "#e08a1e", "#c4c8cc"
_MARKERS = "os^Dv"
_KINDS = ("pointwise", "depthwise", "grouped", "dense", "linear")


class Point(NamedTuple):
    """A model in the accuracy plots. Its series gives the colour, and its family the marker."""

    series: str
    family: str
    label: str
    top1: float  # percent
    energy_uj_7nm: float
    size_mb: float
    from_paper: bool = False


def cost_figure(report: CostReport, title: str) -> Figure:
    """Energy by layer type, additions against multiplications, and the shares of −1, 0 and +1."""
    is_ternary = any(layer.format == "ternary" for layer in report.layers)
    layout = [["kinds", "formats"], ["shares", "shares"]] if is_ternary else [["kinds", "formats"]]
    figure = Figure(figsize=(10, 3.3 * len(layout)), layout="constrained")
    figure.suptitle(_as_text(title), fontweight="bold")
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    _energy_by_kind(axes["kinds"], report)
    _energy_by_format(axes["formats"], report)
    if is_ternary:
        _shares_by_layer(axes["shares"], report)
    return _tidied(figure)


def pareto_figure(points: Sequence[Point]) -> Figure:
    """Accuracy against energy and against size. The paper's points are hollow."""
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    series = list(dict.fromkeys(point.series for point in points))
    families = list(dict.fromkeys(point.family for point in points))
    by_energy, by_size = figure.subplots(1, 2)
    for name, family in dict.fromkeys((point.series, point.family) for point in points):
        own = [point for point in points if (point.series, point.family) == (name, family)]
        colour, rank = f"C{series.index(name)}", families.index(family)
        style = {
            "color": colour,
            "marker": _MARKERS[rank % len(_MARKERS)],
            "markerfacecolor": "white" if own[0].from_paper else colour,
            "label": _as_text(f"{family}: {name}"),
        }
        _draw_line(by_energy, [(p.energy_uj_7nm, p.top1, p.label) for p in own], style, rank == 0)
        _draw_line(by_size, [(p.size_mb, p.top1, p.label) for p in own], style, rank == 0)
    for axes, name, ticks in (
        (by_energy, "Estimated energy at 7 nm (µJ)", (1, 3)),
        (by_size, "Size (MB)", (1, 2, 5)),
    ):
        axes.set(xscale="log", xlabel=name, ylabel="Top-1 accuracy (%)")
        axes.xaxis.set_major_locator(LogLocator(subs=ticks))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(0.1)
        axes.grid(alpha=0.25)
    entries = by_energy.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return _tidied(figure)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _draw_line(
    axes: Axes, points: list[tuple[float, float, str]], style: dict[str, Any], label_left: bool
) -> None:
    points = sorted(points)
    axes.plot([x for x, _, _ in points], [y for _, y, _ in points], linewidth=0.8, **style)
    offset, side = ((-5, 3), "right") if label_left else ((6, -7), "left")
    for x, y, label in points if len(points) <= 3 else (points[0], points[-1]):
        axes.annotate(_as_text(label), (x, y), offset, textcoords="offset points", ha=side, size=7)


def _own_name(report: CostReport) -> str:
    return "PROM" if report.is_quantized else "as it is"


def _energy_by_kind(axes: Axes, report: CostReport) -> None:
    kinds = [kind for kind in _KINDS if any(layer.kind == kind for layer in report.layers)]

    def energies(version: CostReport) -> list[float]:
        return [sum(c.energy_uj_7nm for c in version.layers if c.kind == kind) for kind in kinds]

    half = ("float16", _GREY, energies(report.priced_as("float16")))
    _paired_bars(axes, kinds, half, (_own_name(report), _BLUE, energies(report)))
    axes.set_title("Energy by layer type")


def _energy_by_format(axes: Axes, report: CostReport) -> None:
    versions = {name: report.priced_as(name) for name in ("float16", "int8", "int4", "int2")}
    versions[_own_name(report)] = report

    def energies(part: int) -> list[float]:
        return [sum(c.energy_split(7)[part] for c in v.layers) for v in versions.values()]

    additions = ("additions", _BLUE, energies(0))
    _paired_bars(axes, list(versions), additions, ("multiplications", _ORANGE, energies(1)))
    axes.set_title("Additions against multiplications")


def _paired_bars(axes: Axes, rows: list[str], *series: tuple[str, str, list[float]]) -> None:
    """The bars lie flat, so that each figure has a line of its own however long it is."""
    for offset, (name, colour, energies) in zip((-0.2, 0.2), series, strict=True):
        places = [index + offset for index in range(len(rows))]
        bars = axes.barh(places, energies, 0.4, color=colour, label=name)
        axes.bar_label(bars, fmt=_short, fontsize=8, padding=2)
    axes.set_yticks(range(len(rows)), rows)
    axes.set_xlabel("Estimated µJ at 7 nm")
    axes.margins(x=0.12)
    axes.set_ylim(len(rows) + 0.2, -0.5)  # the first row on top, and a free line for the legend
    axes.legend(frameon=False, loc="lower right", ncols=2, borderaxespad=0, fontsize=9)


def _shares_by_layer(axes: Axes, report: CostReport) -> None:
    rows = [layer.shares for layer in report.layers if layer.format == "ternary" and layer.shares]
    places = range(1, len(rows) + 1)
    for index, (name, colour) in enumerate((("−1", _BLUE), ("0", _GREY), ("+1", _ORANGE))):
        below = [sum(row[:index]) for row in rows]
        axes.bar(places, [row[index] for row in rows], 0.85, below, color=colour, label=name)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(title="Ternary weights by layer", xlabel="Ternary layer, in order", ylim=(0, 1))
    axes.set_xlim(0.4, len(rows) + 0.6)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)


def _tidied(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _short(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:,.0f}"


def _as_text(text: str) -> str:
    """Matplotlib would read what lies between two dollar signs as a formula."""
    return text.replace("$", r"\$")
