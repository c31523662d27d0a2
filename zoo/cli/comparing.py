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
from zoo.registry import VARIANTS
from zoo.sharing import with_the_zoos_terms
from zoo.wording import measured_images

_PAPERS_CAPTION = "The paper's figures for its own weights, on all of ImageNet's validation set"
_WITH_TERMS = f"several terms ({peers.EXTENSION})"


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


def zoo_points() -> list[Point]:
    """The whole zoo from the registry, without loading it."""
    ours = [_point(_place(s.variant, s.terms), s.figures) for s in peers.comparable_sets()]
    return [*ours, *_peers_points(), *_papers_points(VARIANTS)]


def accuracy_points(models: Sequence[Priced]) -> list[Point]:
    """Every accuracy that was measured, with the peers' on the same photos, and the paper's."""
    measured = [model for model in models if model.description.accuracy is not None]
    uses = Counter((_place_of(model), measured_images(model.description)) for model in measured)
    points = []
    for model in measured:
        place, photos, cost = _place_of(model), measured_images(model.description), model.report
        if not place.label or uses[place, photos] > 1:
            place = place._replace(label=model.name)
        costs = (model.file_mb or cost.size_mb, cost.energy_uj_7nm, model.relative_time)
        figures = peers.Figures(model.name, cost.input_size[-1], model.description.accuracy, *costs)
        points.append(_point(place, figures, photos))
    if any(model.description.measured_on == peers.PHOTOS for model in measured):
        points += _peers_points()
    as_in_the_paper = {m.description.architecture for m in models if m.report.most_terms == 1}
    return points + _papers_points(name for name in VARIANTS if name in as_in_the_paper)


class _Place(NamedTuple):
    """The first three fields of a Point."""

    series: str
    family: str
    label: str


def _place(architecture: str, terms: int = 1, series: str = "PROM") -> _Place:
    """Only the paper's families, with its one term, lie on a line."""
    for family in ("MobileNetV2", "RegNetX", "ResNeXt") if terms == 1 else ():
        if architecture.startswith(prefix := f"prom-{family.lower()}"):
            return _Place(series, family, architecture.removeprefix(prefix).lstrip("-"))
    if architecture.startswith("prom-mobilenet"):
        architecture = architecture.removeprefix("prom-mobilenet").title()
    return _Place(series if terms == 1 else _WITH_TERMS, "", architecture)


def _place_of(model: Priced) -> _Place:
    series = "PROM" if model.report.is_quantized else "float32"
    return _place(model.description.architecture or "", model.report.most_terms, series)


def _point(place: _Place, figures: peers.Figures, photos: str | None = None) -> Point:
    _, _, accuracy, size, energy, time = figures
    assert accuracy is not None and size and energy
    is_ours = photos in (None, peers.PHOTOS)
    caption = f"Measured on {peers.PHOTOS}. {peers.EASIER}" if is_ours else f"Measured on {photos}"
    return Point(*place, 100 * accuracy, energy, size, False, caption, time)


def _peers_points() -> list[Point]:
    points = []
    for name, figures in peers.PEERS.items():
        format, _, label = name.partition(" MobileNet")
        points.append(_point(_Place(f"{format} MobileNet", "", label), figures))
    return points


def _papers_points(variants: Iterable[str]) -> list[Point]:
    return [
        Point(
            *_place(name, series=series),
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
