"""Look at a sample of a folder's pictures, for what default preprocessing would spoil."""

import statistics
from typing import NamedTuple

import numpy as np
from PIL import Image

from lightning_prom.errors import warn
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import (
    DIM,
    UnreadableImage,
    ValueRange,
    as_rgb,
    decode,
    full_range,
    is_deep,
)
from lightning_prom.training.data.loading import FEW_BROKEN, too_many_broken
from lightning_prom.training.data.samples import Samples

_PICTURES = 64
_SIDE = 512
_OUTLIERS = 0.0005  # of the pixels at each end, so that a hot pixel does not set the range


class _Picture(NamedTuple):
    aspect: float  # width over height
    darkest: float
    brightest: float
    white: float
    is_deep: bool


class PictureStats:
    """The sample is spread evenly over the files, so it is the same in every process."""

    def __init__(self, samples: Samples) -> None:
        count = min(len(samples), _PICTURES)
        self._pictures: list[_Picture] = []
        self._problems: list[str] = []
        for index in range(count):
            path, _ = samples[index * len(samples) // count]
            try:
                self._pictures.append(_measure(decode(path, _SIDE)))
            except UnreadableImage as error:
                self._problems.append(str(error))

    def value_range(self) -> ValueRange | None:
        """Black and white for the deep pictures: what they use, unless that is most of it."""
        deep = [picture for picture in self._pictures if picture.is_deep]
        if not deep:
            return None
        darkest, brightest = min(p.darkest for p in deep), max(p.brightest for p in deep)
        white = max(p.white for p in deep)
        is_ordinary = darkest >= 0 and brightest - darkest >= white / 2
        return (0.0, white) if is_ordinary or darkest == brightest else (darkest, brightest)

    def kept_by(self, preprocessing: Preprocessing) -> float:
        """The share of a typical picture that is left after cropping it to the input's shape."""
        _, height, width = preprocessing.input_size
        ratios = [picture.aspect * height / width for picture in self._pictures]
        return statistics.median([min(ratio, 1 / ratio) for ratio in ratios] or [1])

    def check(self) -> None:
        """Refuses at once what the loader would refuse only after an epoch."""
        count = len(self._pictures) + len(self._problems)
        if len(self._problems) > max(FEW_BROKEN, count / 4):  # far from the limit, for a sample
            raise too_many_broken(self._problems, f"a sample of {count}")
        shallow = [picture.brightest for picture in self._pictures if not picture.is_deep]
        if shallow and max(shallow) < DIM * 255:
            warn(
                f"The images are nearly black: the brightest of {len(shallow)} reaches "
                f"{max(shallow):.0f} of 255. They probably use only part of their files' range "
                "of values, as 12-bit colour in a 16-bit file does. Scale them to the full range."
            )


def _measure(image: Image.Image) -> _Picture:
    deep = is_deep(image)
    white = full_range(image)[1] if deep else 255.0
    step = max(min(image.size) // _SIDE, 1)
    small = image.resize((image.width // step, image.height // step), Image.Resampling.NEAREST)
    values = np.asarray(small if deep else as_rgb(small), dtype=np.float32)
    values = values[np.isfinite(values)]
    darkest = np.quantile(values, _OUTLIERS, method="higher") if values.size else 0
    brightest = np.quantile(values, 1 - _OUTLIERS, method="lower") if values.size else 0
    width, height = image.size
    if image.getexif().get(0x0112, 1) in (5, 6, 7, 8):  # stored on its side
        width, height = height, width
    return _Picture(width / height, float(darkest), float(brightest), white, deep)
