"""Models side by side: their costs, and their places in the accuracy plots."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lightning_prom import estimate_cost
from lightning_prom.cost import CostReport
from lightning_prom.cost.estimate import PAPERS_INPUT
from lightning_prom.cost.plots import Point
from lightning_prom.cost.programs import estimate_program
from lightning_prom.files import PathLike, sha256_of
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import container
from lightning_prom.runtime.model import read_network
from lightning_prom.runtime.op_types import Shape
from zoo import peers
from zoo.loading import load
from zoo.model_files import locate
from zoo.registry import VARIANTS, Weights
from zoo.sharing import with_the_zoos_terms
from zoo.wording import measured_images

_PAPERS_CAPTION = "The paper's figures for its own weights, on all of ImageNet's validation set"


class Priced(NamedTuple):
    name: str
    report: CostReport
    description: Description
    trained: bool
    file_mb: float | None = None  # of a packed file
    relative_time: float | None = None


def price(source: str, image_size: int | None = None, architecture: str | None = None) -> Priced:
    """The network that `zoo.load` gives; for a variant without weights, one with random ones."""
    trained = source not in VARIANTS or bool(VARIANTS[source].weights)
    path = locate(source)[0] if trained else None
    description, report = description_and_cost(path or source, architecture, image_size, trained)
    if report.input_size != (
        description.input_size or PAPERS_INPUT
    ):  # a figure holds at its own size
        description = replace(description, accuracy=None, accuracy_top5=None)
    priced = Priced(source, report, description, trained)
    if path is None or not container.is_packed(path):
        return priced
    time = peers.relative_time(sha256_of(path))
    return priced._replace(file_mb=path.stat().st_size / 1e6, relative_time=time)


def description_and_cost(
    source: PathLike, architecture: str | None, side: int | None = None, trained: bool = True
) -> tuple[Description, CostReport]:
    """Only its author can build a network without a name, but its file's program can be priced."""

    def size(description: Description, channels: int = PAPERS_INPUT[0]) -> Shape:
        own = description.input_size or (channels, *PAPERS_INPUT[1:])
        return (own[0], side, side) if side else own

    is_packed = isinstance(source, Path) and container.is_packed(source)
    metadata = container.read_metadata(source) if is_packed else {}
    if metadata.get("program") and metadata.get("architecture") is None:
        file = container.read(source)
        steps = read_network(file, source).steps
        with container.reported(source):
            description = with_the_zoos_terms(Description.from_dict(metadata))
        shape = size(description, steps.input_channels)
        steps.shapes(shape)  # a wrong size is no fault of the file's
        with container.reported(source):
            return description, estimate_program(file, steps, shape)
    description = describe(model := load(source, pretrained=trained, architecture=architecture))
    return description, estimate_cost(model, size(description))


def comparable_sets() -> dict[str, Weights]:
    """Each variant's best set, if it was measured on the same photos as the peers."""
    best = {name: variant.weights[0] for name, variant in VARIANTS.items() if variant.weights}
    return {name: weights for name, weights in best.items() if weights.measured_on == peers.PHOTOS}


def zoo_points() -> list[Point]:
    """The whole zoo from the registry, without loading it."""
    sets = comparable_sets().items()
    ours = [_point("PROM", *_family_and_member(n), peers.figures_of(n, w)) for n, w in sets]
    return [*ours, *_peers_points(), *_papers_points(VARIANTS)]


def accuracy_points(models: Sequence[Priced]) -> list[Point]:
    """Every accuracy that was measured, with the peers' on the same photos, and the paper's."""
    measured = [model for model in models if model.description.accuracy is not None]
    places = Counter(
        (model.description.architecture, measured_images(model.description)) for model in measured
    )
    points = []
    for model in measured:
        description, cost, photos = (
            model.description,
            model.report,
            measured_images(model.description),
        )
        family, member = _family_and_member(description.architecture or "")
        label = member if member and places[description.architecture, photos] == 1 else model.name
        costs = (model.file_mb or cost.size_mb, cost.energy_uj_7nm, model.relative_time)
        figures = peers.Figures(model.name, cost.input_size[-1], description.accuracy, *costs)
        series = "PROM" if cost.is_quantized else "float32"
        points.append(_point(series, family, label, figures, photos))
    if any(model.description.measured_on == peers.PHOTOS for model in measured):
        points += _peers_points()
    architectures = {model.description.architecture for model in models}
    return points + _papers_points(name for name in VARIANTS if name in architectures)


def _point(
    series: str, family: str, label: str, figures: peers.Figures, photos: str | None = None
) -> Point:
    _, _, accuracy, size, energy, time = figures
    assert accuracy is not None and size and energy
    is_ours = photos in (None, peers.PHOTOS)
    caption = f"Measured on {peers.PHOTOS}. {peers.EASIER}" if is_ours else f"Measured on {photos}"
    return Point(series, family, label, 100 * accuracy, energy, size, False, caption, time)


def _peers_points() -> list[Point]:
    return [_point(format, "MobileNetV2-1.0", format, peer) for format, peer in peers.PEERS.items()]


def _papers_points(variants: Iterable[str]) -> list[Point]:
    return [
        Point(
            series,
            *_family_and_member(name),
            figures.top1,
            figures.energy_uj_7nm,
            figures.size_mb,
            from_paper=True,
            caption=_PAPERS_CAPTION,
        )
        for name in variants
        for series, figures in (
            ("PROM", VARIANTS[name].paper),
            ("float16", VARIANTS[name].paper_float16),
        )
        if figures
    ]


def _family_and_member(architecture: str) -> tuple[str, str]:
    for family in ("MobileNetV2", "RegNetX", "ResNeXt"):
        if architecture.startswith(prefix := f"prom-{family.lower()}"):
            return family, architecture.removeprefix(prefix).lstrip("-")
    return "others", architecture
