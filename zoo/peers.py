"""The registry's sets beside float and int8 MobileNets. benchmarks/peers.py writes peers.json."""

import json
from pathlib import Path
from typing import NamedTuple

from lightning_prom.runtime import container
from lightning_prom.runtime.trits import TERMS_OF_RULE
from zoo.registry import BUNDLED, VARIANTS, Weights

RECORD = Path(__file__).with_name("peers.json")
DATASET = "ILSVRC/imagenet-1k"  # the Hub's id of the set that the test photos come from
FLOAT, BASELINE = "float32 MobileNetV2-1.0", "int8 MobileNetV2-1.0"
_TOP1_ON_IMAGENET = 0.729  # of FLOAT, as timm reports it for all 50,000 validation photos


class Figures(NamedTuple):
    """What a user chooses a model by."""

    name: str
    image_size: int
    accuracy: float | None  # top-1, as a fraction
    file_mb: float | None
    energy_uj_7nm: float | None  # an estimate for one image
    relative_time: float | None  # for one image, as a multiple of BASELINE's

    def cells(self) -> tuple[str, ...]:
        """As text, under HEADER."""
        forms = ("{}", "{}", "{:.1%}", "{:.2f}", "{:.2f}", "{:.2f}×")
        return tuple("–" if v is None else f.format(v) for f, v in zip(forms, self, strict=True))


HEADER = ("Model", "Input, px", "Top-1", "File, MB", "Energy, µJ", "Time")

MEASURED = json.loads(RECORD.read_bytes())
# By a peer's name or a set's SHA-256, so that a time never outlives the file that was timed
_times: dict[str, float] = MEASURED["relative_times"]
_fixed_times: dict[str, float] = MEASURED["relative_times_with_fixed_scales"]

PHOTOS: str = MEASURED["measured_on"]
PEERS = {
    name: Figures._make([name, *(peer[key] for key in Figures._fields[1:-1]), _times.get(name)])
    for name, peer in MEASURED["peers"].items()
}

EASIER = (
    f"These photos are easier than the whole set: the float MobileNetV2 has "
    f"{PEERS[FLOAT].accuracy:.1%} on them, and {_TOP1_ON_IMAGENET:.1%} on all of it by timm's "
    "table. So these figures do not compare with the paper's."
)
ENERGY = (
    "Energy is an estimate from operation counts, for one image at 7 nm, by the paper's rule that "
    "prices an integer sum as an 8-bit addition."
)
TIME = (
    f"Time is for one image on one thread of {MEASURED['timed_on']}, as a multiple of the int8 "
    "MobileNetV2's."
)
BEST_FORMS = (
    "The int8 networks are timm's, quantized without training by ONNX Runtime or OpenVINO's NNCF. "
    "Each has the top-1 and the size of its most accurate file, and the time of its fastest."
)
LEGEND = f"{EASIER} {ENERGY} {TIME} Ours are timed without fixed scales. {BEST_FORMS}"
EXTENSION = "our extension, not the paper's method"


def relative_time(sha256: str) -> float | None:
    return _times.get(sha256)


def relative_time_with_fixed_scales(sha256: str) -> float | None:
    return _fixed_times.get(sha256)


class Set(NamedTuple):
    """One of the registry's sets of weights."""

    variant: str
    weights: Weights
    terms: int  # the most that any of its layers has

    @property
    def full_name(self) -> str:
        return f"{self.variant}:{self.weights.tag}"

    @property
    def name(self) -> str:
        """The shortest that loads it."""
        return self.variant if self.weights == VARIANTS[self.variant].weights[0] else self.full_name

    @property
    def photos(self) -> str:
        return self.weights.measured_on or f"the validation images of {self.weights.data}"

    @property
    def figures(self) -> Figures:
        weights = self.weights
        costs = (weights.file_mb, weights.energy_uj_7nm, relative_time(weights.sha256))
        return Figures(self.name, weights.image_size, weights.accuracy, *costs)


def sets_of(variant: str) -> list[Set]:
    return [Set(variant, w, _most_terms(variant, w)) for w in VARIANTS[variant].weights]


def comparable_sets() -> list[Set]:
    """Those that were measured on the same photos as the peers."""
    return [entry for variant in VARIANTS for entry in sets_of(variant) if entry.photos == PHOTOS]


def _most_terms(variant: str, weights: Weights) -> int:
    """The sets with several terms are all bundled."""
    path = BUNDLED / f"{variant}.{weights.tag}.safetensors"
    if not path.is_file():
        return 1
    layers = container.read_metadata(path)["layers"].values()
    return max(TERMS_OF_RULE.get(layer["rule"], 1) for layer in layers)
