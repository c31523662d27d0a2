"""Recognize a photo by a perceptual hash, after it was scaled, compressed or cut to its centre."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

_NEAREST = 8  # of a hash's 64 bits; photos that differ in no more count as the same
_SHAPES = (1, 4 / 3, 3 / 4, 3 / 2, 2 / 3)  # the usual widths of a photo of height 1
_CENTRE = 224 / 256  # of the short side, is what ImageNet's usual crop keeps
_COSINES = np.cos(np.pi * np.outer(np.arange(8), np.arange(32) + 0.5) / 32)


class NearDuplicates:
    """Holds every image that resembles one of these photos, or the centre of one."""

    def __init__(self, photos: Iterable[Path]) -> None:
        hashes: list[np.ndarray] = []
        for path in photos:
            with Image.open(path) as photo:
                hashes += map(_hash, [photo, *_centres(photo)])
        self._hashes = np.array(hashes, np.float32).reshape(-1, 64)

    def __contains__(self, image: Image.Image) -> bool:
        image.draft("RGB", (64, 64))  # a JPEG then decodes several times as fast
        differences = (64 - self._hashes @ _hash(image)) / 2
        return bool((differences <= _NEAREST).any())


def _hash(image: Image.Image) -> np.ndarray:
    """For each of the 64 lowest frequencies, 1 if it lies above their median, or else -1."""
    grey = np.asarray(image.convert("L").resize((32, 32), Image.Resampling.BILINEAR), float)
    frequencies = (_COSINES @ grey @ _COSINES.T).ravel()
    return np.where(frequencies > np.median(frequencies), 1, -1).astype(np.float32)


def _centres(squashed: Image.Image) -> Iterator[Image.Image]:
    """The usual crop of a photo that was squashed, for each shape that it may have had."""
    for shape in _SHAPES:
        kept = _CENTRE * np.array([min(1, 1 / shape), min(1, shape)])
        corner = (1 - kept) / 2 * squashed.size
        yield squashed.crop((*corner, *(squashed.size - corner)))
