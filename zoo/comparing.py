"""Models side by side: their costs, and their places in the accuracy plots."""

from collections.abc import Sequence
from typing import NamedTuple

from lightning_prom import estimate_cost
from lightning_prom.cost import CostReport
from lightning_prom.cost.plots import Point
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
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
    channels, *sides = (facts.preprocessing or Preprocessing()).input_size
    size = (channels, *(sides if image_size is None else [image_size] * 2))
    return Priced(source, estimate_cost(model, size), facts, trained)


def accuracy_points(models: Sequence[Priced]) -> list[Point]:
    """The paper's points for the architectures at hand, and every accuracy that was measured."""
    variants = [v for v in VARIANTS.values() if any(m.facts.architecture == v.name for m in models)]
    points = [
        Point(
            series,
            *_family_and_member(variant.name),
            figures.top1,
            figures.energy_uj_7nm,
            figures.size_mb,
            from_paper=True,
        )
        for variant in variants
        for series, figures in (
            ("PROM on ImageNet, from the paper", variant.paper),
            ("float16 on ImageNet, from the paper", variant.paper_float16),
        )
    ]
    return points + [
        Point(
            f"measured on {model.facts.data or 'its own data'}",
            *_family_and_member(model.facts.architecture or model.name),
            100 * model.facts.accuracy,
            model.report.energy_uj_7nm,
            model.report.size_mb,
        )
        for model in models
        if model.facts.accuracy is not None
    ]


def _family_and_member(name: str) -> tuple[str, str]:
    for family in ("MobileNetV2", "RegNetX", "ResNeXt"):
        if name.startswith(prefix := f"prom-{family.lower()}"):
            return family, name.removeprefix(prefix).lstrip("-")
    return "Other", name
