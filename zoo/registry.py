"""The variants, the paper's figures for them, and the weights that exist."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lightning_prom.errors import PROMError
from lightning_prom.files import read_text, write_atomically
from lightning_prom.models.variants import BUILDERS
from lightning_prom.runtime import container

if TYPE_CHECKING:
    from lightning_prom.cost import CostReport


BUNDLED = Path(__file__).with_name("weights")
IMAGENET_TERMS = "imagenet-non-commercial-research"

_FIRST_TAGS = ("imagenet", "distilled")  # a variant's bare name loads the first that it has


@dataclass(frozen=True, kw_only=True)
class Weights:
    """One packed file, as weights/VARIANT.TAG.json records it. Its hash pins its labels too."""

    tag: str
    sha256: str
    data: str
    image_size: int
    accuracy: float  # top-1 of the file, in the engine
    license: str
    measured_on: str | None = None  # the photos of `accuracy`, if not the validation set of `data`
    repo: str | None = None  # None for zoo/weights/VARIANT.TAG.safetensors
    revision: str | None = None  # a commit hash of `repo`
    file_mb: float | None = None
    energy_uj_7nm: float | None = None  # an estimate, at `image_size`
    teacher: str | None = None
    teacher_accuracy: float | None = None  # on the same photos as `accuracy`
    flowers_accuracy: float | None = None  # after five epochs of fine-tuning on flower photos
    cpu_hours: float | None = None  # on one core, without those of `base`
    base: str | None = None  # the set that it started from, as that set was then
    datasets: Sequence[str] | None = field(default=None, hash=False)  # the Hub's ids for `data`
    training: str | None = None  # a sentence or two on how it was made

    def to_json(self) -> str:
        known = {name: value for name, value in asdict(self).items() if value is not None}
        return json.dumps(known, indent=2, ensure_ascii=False) + "\n"

    def save(self, variant: str, folder: Path = BUNDLED) -> Path:
        return write_atomically(folder / f"{variant}.{self.tag}.json", self.to_json().encode())


def read_sets(variant: str, folder: Path = BUNDLED) -> tuple[Weights, ...]:
    """The variant's sets in that folder, the best first."""
    sets = map(_read_record, sorted(folder.glob(f"{variant}.*.json")))
    ranks = {tag: rank for rank, tag in enumerate(_FIRST_TAGS)}
    return tuple(sorted(sets, key=lambda weights: ranks.get(weights.tag, len(ranks))))


def _read_record(path: Path) -> Weights:
    try:
        return Weights(**json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise PROMError(f"{path} is no record of weights ({error}). Mend or delete it.") from error


class PaperFigures(NamedTuple):
    """On ImageNet at 224 px, as the paper prints them. This project measured none of it."""

    top1: float  # percent
    size_mb: float
    energy_uj_45nm: float
    energy_uj_7nm: float


@dataclass(frozen=True)
class Variant:
    name: str
    weights: tuple[Weights, ...]  # the one that its bare name loads comes first
    paper: PaperFigures | None = None  # if it is one of the paper's, and so has a recipe
    paper_float16: PaperFigures | None = None

    @property
    def terms(self) -> int | dict[str, int]:
        """As for `Scheme`. The paper's variants have one, and the others those of their weights."""
        if self.paper or not self.weights:
            return 1
        file = BUNDLED / f"{self.name}.{self.weights[0].tag}.safetensors"
        return container.read_metadata(file)["scheme"].get("terms", 1)

    @cached_property
    def cost(self) -> "CostReport":
        """Computed for the paper's setting of 1000 classes at 224 px."""
        from lightning_prom import Scheme, estimate_cost
        from lightning_prom.models.architectures import skeleton

        return estimate_cost(skeleton(self.name, 1000, Scheme(terms=self.terms)))


# PaperFigures for PROM, then for the float16 baseline
_PAPER = {
    "prom-mobilenetv2-0.75": ((64.53, 1.70, 11.3, 3.3), (69.15, 5.27, 308.7, 102.6)),
    "prom-mobilenetv2-1.0": ((68.45, 1.95, 15.2, 4.3), (71.78, 7.01, 445.4, 148.1)),
    "prom-mobilenetv2-1.25": ((71.58, 2.60, 24.5, 6.2), (73.37, 10.10, 733.0, 242.8)),
    "prom-mobilenetv2-1.5": ((73.17, 3.31, 29.5, 8.1), (74.18, 13.72, 1000.4, 332.9)),
    "prom-mobilenetv2-1.75": ((74.24, 4.10, 37.5, 10.1), (74.48, 17.84, 1326.7, 441.5)),
    "prom-mobilenetv2-2.0": ((74.81, 4.96, 46.4, 12.4), (74.66, 22.52, 1694.5, 564.1)),
    "prom-regnetx-400mf": ((68.68, 2.40, 33.3, 10.2), (72.69, 10.99, 650.4, 215.8)),
    "prom-regnetx-800mf": ((71.96, 3.01, 57.7, 17.3), (75.27, 14.52, 1308.8, 434.7)),
    "prom-regnetx-1.6gf": ((73.91, 4.15, 131.1, 40.3), (76.90, 18.38, 2563.9, 850.8)),
    "prom-resnext50-32x4d": ((76.71, 8.97, 195.1, 51.0), (77.42, 50.04, 7520.0, 2504.3)),
    "prom-resnext101-32x8d": ((78.21, 32.09, 878.8, 249.6), (79.18, 177.56, 25567.5, 8504.9)),
}

VARIANTS = {
    name: Variant(name, read_sets(name), *(PaperFigures(*row) for row in _PAPER.get(name, ())))
    for name in BUILDERS
}


def list_models(pattern: str = "*", *, pretrained: bool = False) -> list[str]:
    """The variants whose names match a glob; with `pretrained`, only those that have weights."""
    return [
        name
        for name, variant in VARIANTS.items()
        if fnmatchcase(name, pattern) and (variant.weights or not pretrained)
    ]
