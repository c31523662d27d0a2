"""The confusion matrix as a picture."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from zoo.cli.terminal import printable
from zoo.cli.validation import Validation

_MOST_CLASSES = 25  # more cannot be read
_LONGEST_LABEL = 24


def confusion_figure(result: Validation) -> Figure:
    """True classes in rows and predicted ones in columns, coloured by the share of the row."""
    pairs = result.confusions()
    shown, total = _classes_to_show(pairs)
    rows = [n for n in shown if any(truth == n for truth, _ in pairs)]
    sizes = Counter(prediction.truth for prediction in result.predictions)
    counts = np.array([[pairs[row, column] for column in shown] for row in rows])
    totals = np.array([[sizes[row]] for row in rows])
    columns = [_short(result.labels[n]) for n in shown]
    title = f"Top-1 {result.top1:.1%} on {result.images:,} images"
    if total > len(shown):
        counts = np.hstack([counts, totals - counts.sum(1, keepdims=True)])
        columns.append("any other")
        title += f"\nThe {len(shown)} of {total} classes that are confused most"

    width, height = (max(0.36 * cells, 3) for cells in (len(columns), len(rows)))
    figure = Figure(figsize=(width + 3.2, height + 2), layout="constrained")
    axes, shares = figure.subplots(), counts / totals
    cells = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for row, column in zip(*counts.nonzero(), strict=True):
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, counts[row, column], ha="center", va="center", color=colour, size=8)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(columns)), columns, parse_math=False, **slanted)
    axes.set_yticks(range(len(rows)), [_short(result.labels[n]) for n in rows], parse_math=False)
    axes.set(title=title, xlabel="Predicted class", ylabel="True class")
    figure.colorbar(cells, format=PercentFormatter(1), label="Share of the true class")
    return figure


def _classes_to_show(pairs: Counter[tuple[int, int]]) -> tuple[list[int], int]:
    """Both sides of the commonest confusions come first. Also gives how many classes occur."""
    ranked = sorted(pairs, key=lambda pair: (pair[0] == pair[1], -pairs[pair]))
    classes = list(dict.fromkeys(n for pair in ranked for n in pair))
    return sorted(classes[:_MOST_CLASSES]), len(classes)


def _short(label: str) -> str:
    label = printable(label)
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
