"""Models side by side: their costs, and their places in the accuracy plots."""

from collections.abc import Sequence
from typing import NamedTuple

from lightning_prom import estimate_cost
from lightning_prom.cost import CostReport
from lightning_prom.cost.plots import Point
from lightning_prom.description import Description
from lightning_prom.info import describe
from lightning_prom.preprocessing import Preprocessing
from zoo.loading import load
from zoo.registry import VARIANTS


class Priced(NamedTuple):
    name: str
    report: CostReport
    facts: Description
    trained: bool


def price(source: str, image_size: int | None = None) -> Priced:
    """A variant's bare name stands for the paper's setting: 1000 classes at 224 px, untrained."""
    trained = source not in VARIANTS
    model = load(source, pretrained=trained)
    facts = describe(model)
    side = (facts.preprocessing or Preprocessing()).image_size if image_size is None else image_size
    return Priced(source, estimate_cost(model, (3, side, side)), facts, trained)


def accuracy_points(models: Sequence[Priced]) -> list[Point]:
    """The paper's points for the architectures at hand, and every accuracy that was measured."""
    variants = [v for v in VARIANTS.values() if any(m.facts.architecture == v.name for m in models)]
    points = [
        Point(
            series,
            variant.name.removeprefix("prom-"),
            figures.top1,
            figures.energy_uj_7nm,
            figures.size_mb,
            from_paper=True,
            line=variant.name[:11],  # the family
        )
        for variant in variants
        for series, figures in (
            ("The paper's PROM, on ImageNet", variant.paper),
            ("The paper's float16, on ImageNet", variant.paper_float16),
        )
    ]
    return points + [
        Point(
            f"Measured on {model.facts.data or 'its own data'}",
            (model.facts.architecture or model.name).removeprefix("prom-"),
            100 * model.facts.accuracy,
            model.report.energy_uj_7nm,
            model.report.size_mb,
        )
        for model in models
        if model.facts.accuracy is not None
    ]
