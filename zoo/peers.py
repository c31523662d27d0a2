"""The registry's sets beside float and int8 MobileNetV2. benchmarks/peers.py writes peers.json."""

import json
from pathlib import Path
from typing import NamedTuple

from zoo.registry import Weights

RECORD = Path(__file__).with_name("peers.json")
SOURCE = "timm/mobilenetv2_100.ra_in1k"
DATASET = "ILSVRC/imagenet-1k"  # the Hub's id of the set that the test photos come from
ORIGIN = f"MobileNetV2-1.0 is {SOURCE}. ONNX Runtime's static quantization made the int8 one."
_TOP1_ON_IMAGENET = 0.729  # of SOURCE, as timm reports it for all 50,000 validation photos


class Figures(NamedTuple):
    """What a user chooses a model by."""

    name: str
    image_size: int
    accuracy: float | None  # top-1, as a fraction
    file_mb: float | None
    energy_uj_7nm: float | None  # an estimate for one image
    relative_time: float | None  # for one image, as a multiple of the int8 peer's

    def cells(self) -> tuple[str, ...]:
        """As text, under HEADER."""
        forms = ("{}", "{}", "{:.1%}", "{:.2f}", "{:.2f}", "{:.2f}×")
        return tuple("–" if v is None else f.format(v) for f, v in zip(forms, self, strict=True))


HEADER = ("Model", "Input, px", "Top-1", "File, MB", "Energy, µJ", "Time")

_record = json.loads(RECORD.read_bytes())
# By a peer's format or a set's SHA-256, so that a time never outlives the file that was timed
_times: dict[str, float] = _record["relative_times"]

PHOTOS: str = _record["measured_on"]
PEERS = {
    format: Figures(f"{format} MobileNetV2-1.0", **measured, relative_time=_times.get(format))
    for format, measured in _record["peers"].items()
}

EASIER = (
    f"These photos are easier than the whole set: the float MobileNetV2 has "
    f"{PEERS['float32'].accuracy:.1%} on them, and {_TOP1_ON_IMAGENET:.1%} on all of it by timm's "
    "table. So these figures do not compare with the paper's."
)
LEGEND = (
    f"{EASIER} Energy is an estimate from operation counts, for one image at 7 nm, by the paper's "
    "rule that prices an integer sum as an 8-bit addition. Time is for one image on one thread of "
    f"{_record['timed_on']}, without fixed scales, as a multiple of the int8 network's in "
    f"{_record['fastest_runtimes']['int8']}, the faster of OpenVINO and ONNX Runtime."
)


def relative_time(sha256: str) -> float | None:
    return _times.get(sha256)


def figures_of(name: str, weights: Weights) -> Figures:
    costs = (weights.file_mb, weights.energy_uj_7nm, relative_time(weights.sha256))
    return Figures(name, weights.image_size, weights.accuracy, *costs)
