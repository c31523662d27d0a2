"""Look at a sample of a folder's pictures, for what default preprocessing would spoil.

Scanners and scientific cameras often use a small part of a 16-bit file's range, so black and white
are measured. They cover the bulk of each picture's values, which leaves out a few pixels at each
end. Those may be hot pixels or the very thing to be found, so they stay well apart from the bulk.
Where they tell the classes apart, the range covers them too.
"""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from PIL import Image

from lightning_prom.errors import PROMError, warn
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import (
    DEEP_COLOUR,
    DIM,
    MAX_ASPECT,
    UnreadableImage,
    ValueRange,
    as_rgb,
    decode,
    full_range,
    is_deep,
    is_deep_colour,
    orientation_of,
)
from lightning_prom.training.data.loading import FEW_BROKEN, too_many_broken
from lightning_prom.training.data.samples import Label, Samples

_PICTURES = 64
_OF_EACH_CLASS, _MOST_PICTURES = 4, 256  # where the pictures are deep
_SIDE = 512
_OUTLIERS = 0.0005  # of the pixels at each end, which are not part of the bulk
_FULL_RANGE = (0.0, 65535.0)


class _Picture(NamedTuple):
    label: Label
    aspect: float  # width over height
    bulk: ValueRange
    extremes: list[float]  # the two least and the two largest values, in order
    white: float
    is_deep: bool
    is_deep_colour: bool


class PictureStats:
    """The sample is spread evenly over the files, so it is the same in every process."""

    def __init__(self, samples: Samples) -> None:
        self._pictures: list[_Picture] = []
        self._problems: list[str] = []
        count = min(len(samples), _PICTURES)
        spread = [samples[index * len(samples) // count] for index in range(count)]
        self._measure(spread)
        if any(picture.is_deep for picture in self._pictures):
            self._measure(_of_rare_classes(samples, spread))

    def value_range(self) -> ValueRange | None:
        """Black and white for the deep pictures: what they use, unless that is most of it."""
        deep = [picture for picture in self._pictures if picture.is_deep]
        if not deep:
            return _FULL_RANGE if any(p.is_deep_colour for p in self._pictures) else None
        darkest, brightest = _used_range(deep)
        white = max(p.white for p in deep)
        is_ordinary = darkest >= 0 and brightest - darkest >= white / 2
        return (0.0, white) if is_ordinary or darkest == brightest else (darkest, brightest)

    def kept_by(self, preprocessing: Preprocessing) -> float:
        """The share of a typical picture that is left after cropping it to the input's shape."""
        _, height, width = preprocessing.input_size
        return self._kept_at(width / height)

    def refuse_losses(self) -> None:
        """Refuses pictures that no preprocessing would keep whole."""
        if (kept := self._kept_at(1)) < 1 / MAX_ASPECT:
            raise PROMError(
                f"A typical picture is {1 / kept:.3g} times as long as it is wide, and its ends "
                f"would be cut off. Scale or cut the pictures to at most {MAX_ASPECT} to 1."
            )
        colour = [picture.bulk for picture in self._pictures if picture.is_deep_colour]
        if len(colour) > len(self._pictures) / 10 and np.ptp(colour) < DIM * 255:
            raise PROMError(f"The pictures would all look alike. {DEEP_COLOUR}")

    def check(self) -> None:
        """Refuses at once what the loader would refuse only after an epoch."""
        count = len(self._pictures) + len(self._problems)
        if len(self._problems) > max(FEW_BROKEN, count / 4):  # far from the limit, for a sample
            raise too_many_broken(self._problems, f"a sample of {count}")
        shallow = [p.bulk[1] for p in self._pictures if not (p.is_deep or p.is_deep_colour)]
        if shallow and max(shallow) < DIM * 255:
            warn(
                f"The images are nearly black: the brightest of {len(shallow)} reaches "
                f"{max(shallow):.0f} of 255. Scale them to the full range, or give the datamodule "
                "their own mean and std."
            )

    def _kept_at(self, aspect: float) -> float:
        ratios = [picture.aspect / aspect for picture in self._pictures]
        return statistics.median([min(ratio, 1 / ratio) for ratio in ratios] or [1])

    def _measure(self, samples: Iterable[tuple[str, Label]]) -> None:
        for path, label in samples:
            try:
                self._pictures.append(_measured(decode(path, _SIDE), label))
            except UnreadableImage as error:
                self._problems.append(str(error))


def _of_rare_classes(samples: Samples, taken: list[tuple[str, Label]]) -> list[tuple[str, Label]]:
    """More pictures of the classes that have few among those taken."""
    counts, seen, more = Counter(label for _, label in taken), set(taken), []
    for path, label in samples:
        if counts[label] < _OF_EACH_CLASS and (path, label) not in seen:
            counts[label] += 1
            more.append((path, label))
    return more[: _MOST_PICTURES - len(taken)]


def _used_range(pictures: list[_Picture]) -> ValueRange:
    low, high = min(p.bulk[0] for p in pictures), max(p.bulk[1] for p in pictures)
    above = [(p.label, [value - high for value in p.extremes[2:]]) for p in pictures]
    below = [(p.label, [low - value for value in p.extremes[:2]]) for p in pictures]
    return low - _margin(below, high - low), high + _margin(above, high - low)


def _margin(outliers: list[tuple[Label, list[float]]], span: float) -> float:
    """How far the range goes beyond the bulk, given how far each picture's extremes do."""
    farthest = sorted(value for _, values in outliers for value in values)[-2]  # not a lone pixel
    by_class = defaultdict(list)
    for label, values in outliers:
        by_class[label].append(max(values))
    gap = max(map(min, by_class.values())) - min(map(max, by_class.values()))
    return max(farthest if gap > span or not span else min(farthest, span), 0)


def _measured(image: Image.Image, label: Label) -> _Picture:
    deep = is_deep(image)
    step = max(min(image.size) // _SIDE, 1)
    small = image.resize((image.width // step, image.height // step), Image.Resampling.NEAREST)
    values = _finite_values(small if deep else as_rgb(small, _FULL_RANGE))
    darkest = float(np.quantile(values, _OUTLIERS, method="higher"))
    brightest = float(np.quantile(values, 1 - _OUTLIERS, method="lower"))
    ends = [0, 1, -2, -1]
    extremes = np.partition(_finite_values(image), ends)[ends].tolist() if deep else []
    is_on_its_side = orientation_of(image) > 4
    aspect = image.height / image.width if is_on_its_side else image.width / image.height
    white = full_range(image)[1] if deep else 255.0
    return _Picture(
        label, aspect, (darkest, brightest), extremes, white, deep, is_deep_colour(image)
    )


def _finite_values(image: Image.Image) -> np.ndarray:
    """At least two of them."""
    values = np.asarray(image)
    values = values[np.isfinite(values)]
    return values if values.size > 1 else np.resize(values, 2)
