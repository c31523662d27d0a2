"""The paper's figures, drawn for any network."""

import io
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from lightning_prom.cost.labels import spread_labels
from lightning_prom.cost.report import CostReport

_DPI = 110
_BLUE, _ORANGE, _GREY = "#2a6fb0", "#e08a1e", "#c4c8cc"
_KINDS = ("pointwise", "depthwise", "grouped", "dense", "transposed", "linear", "matmul")
_MARKERS = "os^Dv"
_COSTS = {
    "energy_uj_7nm": "Estimated energy at 7 nm (µJ)",
    "size_mb": "Size (MB)",
    "relative_time": "Time, as a multiple of int8 MobileNetV2's",
}
_CAPTION_WIDTH, _NAME_WIDTH = 130, 32  # in characters


class Point(NamedTuple):
    """A model in the accuracy plots. Its series gives the colour, and its family the marker."""

    series: str
    family: str  # a line joins its points, unless it is empty
    label: str
    top1: float  # percent
    energy_uj_7nm: float
    size_mb: float
    from_paper: bool = False
    caption: str = ""  # says on which photos `top1` was measured, and by whom
    relative_time: float | None = None


def cost_figure(report: CostReport, title: str) -> Figure:
    """Energy by layer type, additions against multiplications, and the shares of −1, 0 and +1."""
    is_ternary = any(layer.format == "ternary" for layer in report.layers)
    layout = [["kinds", "formats"], ["shares", "shares"]] if is_ternary else [["kinds", "formats"]]
    figure = Figure(figsize=(10, 3.3 * len(layout)), layout="constrained")
    if report.most_terms > 1:
        title += (
            f"\nUp to {report.most_terms} terms a weight: our extension, not the paper's method"
        )
    figure.suptitle(_as_text(title), fontweight="bold")
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    _energy_by_kind(axes["kinds"], report)
    _energy_by_format(axes["formats"], report)
    if is_ternary:
        rows = [row.shares for row in report.layers if row.format == "ternary" and row.shares]
        _shares_by_layer(axes["shares"], rows)
    return _tidied(figure)


def shares_figure(layers: Mapping[str, Sequence[float]]) -> Figure:
    """The shares of −1, 0 and +1 in each layer, above its name."""
    width = min(max(0.2 * len(layers) + 2, 6), 40)
    figure = Figure(figsize=(width, 5), layout="constrained")
    axes = figure.subplots()
    _shares_by_layer(axes, list(layers.values()))
    names = [_as_text(_clipped(name)) for name in layers]
    axes.set_xticks(range(1, len(layers) + 1), names, rotation=90, fontsize=8)
    axes.set_xlabel("")
    return _tidied(figure)


def pareto_figure(points: Sequence[Point]) -> Figure:
    """Accuracies on different photos do not compare, so each caption gets a row and a key."""
    captions = list(dict.fromkeys(point.caption for point in points))
    figure = Figure(figsize=(15, 7 * len(captions)), dpi=_DPI, layout="constrained")
    rows = figure.subfigures(len(captions), squeeze=False).flat
    colours = {name: f"C{n}" for n, name in enumerate(dict.fromkeys(p.series for p in points))}
    markers = dict(zip(dict.fromkeys(p.family for p in points), itertools.cycle(_MARKERS)))
    for row, caption in zip(rows, captions, strict=True):
        _draw_row(row, [point for point in points if point.caption == caption], colours, markers)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # the labels are placed for this layout
    for axes in figure.axes:
        spread_labels(axes, _DPI)
    return _tidied(figure)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue()


def _draw_row(
    row: SubFigure, points: list[Point], colours: dict[str, str], markers: dict[str, str]
) -> None:
    caption = textwrap.fill(points[0].caption, _CAPTION_WIDTH, max_lines=3)
    row.suptitle(_as_text(caption), fontsize=11)
    costs = [cost for cost in _COSTS if any(getattr(p, cost) is not None for p in points)]
    panels = row.subplots(1, len(costs), sharey=True)
    for axes, cost in zip(panels, costs, strict=True):
        known = [point for point in points if getattr(point, cost) is not None]
        for series, family in dict.fromkeys((point.series, point.family) for point in known):
            line = [point for point in known if (point.series, point.family) == (series, family)]
            _draw_line(axes, line, cost, colours[series], markers[family])
        _draw_frame(axes, _COSTS[cost])
    panels[0].set_ylabel("Top-1 accuracy (%)")
    key = panels[0].get_legend_handles_labels()
    row.legend(*key, loc="outside lower center", ncols=3, frameon=False, fontsize=10)


def _draw_line(axes: Axes, points: list[Point], cost: str, colour: str, marker: str) -> None:
    points = sorted(points, key=lambda point: getattr(point, cost))
    places, first = [(getattr(point, cost), point.top1) for point in points], points[0]
    axes.plot(
        *zip(*places, strict=True),
        color=colour,
        linewidth=0.8,
        linestyle="-" if first.family else "none",
        marker=marker,
        markerfacecolor="white" if first.from_paper else colour,
        label=_as_text(f"{first.series} {first.family}"),
    )
    for point, place in zip(points, places, strict=True):
        name = _clipped(point.label)
        label = axes.annotate(_as_text(name), place, (0, 0), textcoords="offset points", size=8)
        label.set(color=colour, ha="center", va="center", in_layout=False)


def _draw_frame(axes: Axes, name: str) -> None:
    axes.set(xscale="log", xlabel=name)
    axes.margins(0.12)
    low, high = axes.get_xlim()
    steps = (1, 3) if high > 300 * low else (1, 2, 5) if high > 10 * low else range(1, 10)
    axes.xaxis.set_major_locator(LogLocator(subs=tuple(steps)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)


def _own_name(report: CostReport) -> str:
    if report.most_terms > 1:
        return "PROM with terms"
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


def _shares_by_layer(axes: Axes, rows: Sequence[Sequence[float]]) -> None:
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


def _clipped(name: str) -> str:
    return name if len(name) <= _NAME_WIDTH else f"…{name[-_NAME_WIDTH:]}"


def _as_text(text: str) -> str:
    """Matplotlib would read what lies between two dollar signs as a formula."""
    return text.replace("$", r"\$")
