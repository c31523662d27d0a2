"""Generated pictures, which stand in for inputs that were not given.

Scales that fit only some classes may clip the others away, and no given input would show that. So
where a class is missing, the scales also cover patches of every brightness, colour and size.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike

from lightning_prom.models.description import Description
from lightning_prom.runtime.input_range import InputRange
from lightning_prom.runtime.op_types import Shape
from lightning_prom.runtime.outputs import Tree, leaves

_PATCHES = (1, 2, 4, 8, 16, 32)  # along each side
_DRAWS = 5  # with each of those
_LARGEST_GAIN = 8  # over the given inputs, which may be no photos and of any unit


def probes(shape: Shape, ends: ArrayLike) -> Iterator[np.ndarray]:
    """Each pattern comes in shades, and with only the two ends, which each channel may have."""
    generator = np.random.default_rng(0)
    low, high = np.asarray(ends, np.float32).T.reshape(2, -1, *[1] * len(shape[1:]))
    for patches in _PATCHES:
        shades = generator.random((_DRAWS, shape[0], *[patches] * len(shape[1:])), np.float32)
        if shape[1:]:
            shades = F.interpolate(torch.from_numpy(shades), shape[1:]).numpy()
        yield from (low + (high - low) * s for s in (*shades, *shades.round()))


def plausible_range(
    images: Iterable[np.ndarray], description: Description, trained_on: InputRange | None
) -> InputRange:
    """From black to white for what may be photos, and at least what the network has seen."""
    size = description.input_size or ()
    may_be_photos = len(size) == 3 and size[0] in (1, 3) and not trained_on
    if description.input_range and not may_be_photos:
        return description.input_range
    ends = np.array([(image.min(), image.max()) for image in images])
    steps, limit = description.preprocessing, _LARGEST_GAIN * np.abs(ends).max()
    black, white = np.clip(steps.input_range if steps else (0, 1), -limit, limit)
    return ((min(black, ends.min()), max(white, ends.max())),) * size[0]


def is_classifier(description: Description) -> bool:
    """By its record. It may classify each pixel."""
    return bool(description.labels) or description.activation in ("softmax", "sigmoid")


def missing_classes(results: Iterable[Tree], description: Description) -> list[str]:
    """Those that occur in none of these results. An unknown network may be a classifier too."""
    ranks = (2, 3, 4) if is_classifier(description) else () if description.activation else (2,)
    found: np.ndarray | bool = False
    for result in results:
        scores, *others = leaves(result)
        if others or scores.ndim not in ranks or len(scores) != 1:
            return []
        if description.activation == "sigmoid" or scores.shape[1] == 1:
            is_chosen = scores > 0
        else:
            is_chosen = scores == scores.max(1, keepdims=True)
        found |= is_chosen.reshape(scores.shape[1], -1).any(1)
    labels = description.labels
    return [labels[n] if labels else str(n) for n in np.flatnonzero(~np.asarray(found)).tolist()]
