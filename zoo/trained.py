"""The sets of trained weights. Each has a record, weights/VARIANT.TAG.json, beside its file."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from lightning_prom.errors import PROMError
from lightning_prom.files import read_text, write_atomically

BUNDLED = Path(__file__).with_name("weights")
IMAGENET_TERMS = "imagenet-non-commercial-research"

_FIRST_TAGS = ("imagenet", "distilled")  # a variant's bare name loads the first that it has


@dataclass(frozen=True, kw_only=True)
class Weights:
    """One packed file. Its SHA-256 also pins the labels and the preprocessing that it holds."""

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
