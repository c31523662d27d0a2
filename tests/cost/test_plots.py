import itertools

import pytest
import torch
from torch import nn

from lightning_prom import convert, estimate_cost
from lightning_prom.cost.plots import Point, cost_figure, pareto_figure
from tests.support import TinyNet
from zoo.cli.comparing import zoo_points


def test_the_bars_show_the_figures_worked_out_by_hand():
    layer = convert(nn.Conv2d(4, 1, 1, bias=False))  # 10⁶ outputs, each of 4 inputs
    layer.weight.data = torch.tensor([1.0, 1, -1, 0]).view(1, 4, 1, 1)
    kinds, formats, shares = cost_figure(estimate_cost(layer, (4, 1000, 1000)), "A layer").axes

    def drawn(axes, measure):
        return {b.get_label(): [round(measure(bar), 4) for bar in b] for b in axes.containers}

    assert drawn(kinds, lambda bar: bar.get_width()) == {"float16": [1.84], "PROM": [0.021]}
    rows = [label.get_text() for label in formats.get_yticklabels()]
    assert rows == ["float16", "int8", "int4", "int2", "PROM"]
    assert drawn(formats, lambda bar: bar.get_width()) == {
        "additions": pytest.approx([0.48, 0.021, 0.0105, 0.00525, 0.021], abs=1e-4),
        "multiplications": [1.36, 0.28, 0.14, 0.07, 0],
    }
    assert drawn(shares, lambda bar: bar.get_height()) == {"−1": [0.25], "0": [0.25], "+1": [0.5]}


def test_no_label_touches_another_label_or_a_bar():
    figure = cost_figure(estimate_cost(convert(TinyNet()), (3, 8, 8)), "Long figures")
    figure.draw_without_rendering()
    for axes in figure.axes[:2]:
        labels = [text.get_window_extent() for text in (*axes.texts, axes.get_legend())]
        bars = [bar.get_window_extent() for bar in axes.patches]
        pairs = [*itertools.combinations(labels, 2), *itertools.product(labels, bars)]
        assert not any(one.overlaps(other) for one, other in pairs)


def test_accuracy_is_drawn_against_energy_and_size():
    points = [Point("PROM", "Net", "b", 70, 8, 3), Point("PROM", "Net", "a", 60, 4, 2)]
    lines = [axes.lines[0].get_xydata().tolist() for axes in pareto_figure(points).axes]
    assert lines == [[[4, 60], [8, 70]], [[2, 60], [3, 70]]]


def test_the_zoos_plot_has_a_key_for_each_row_and_no_label_covers_anything():
    figure = pareto_figure(zoo_points())
    figure.draw_without_rendering()
    for row in figure.subfigs:
        key = row.legends[0].get_window_extent()
        assert all(figure.bbox.contains(*corner) for corner in key.corners())
    for axes in figure.axes:
        labels = [text.get_window_extent() for text in axes.texts if text.get_text()]
        points = [axes.transData.transform(xy) for line in axes.lines for xy in line.get_xydata()]
        assert len(labels) == len(points)
        assert not any(one.overlaps(other) for one, other in itertools.combinations(labels, 2))
        assert not any(label.padded(3).contains(*point) for label in labels for point in points)
