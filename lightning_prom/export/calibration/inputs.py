"""Draws the inputs that fix the scales, so that a rare kind is among them.

Every class takes its turn before any gets a second. In a folder, the photos of one subfolder are a
class. Inputs that are already in memory are also told apart by their range of values.
"""

import itertools
import math
import os
import random
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sized
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_prom.errors import PROMError, warn
from lightning_prom.files import PathLike, given_path
from lightning_prom.models.description import Description
from lightning_prom.runtime.folders import image_files
from lightning_prom.runtime.images import UnreadableImage
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING, Preprocessing
from lightning_prom.runtime.program import check_batch

Inputs = PathLike | Tensor | np.ndarray | Iterable[Any]
"""A folder of photos, a batch of prepared inputs, or a loader of such batches."""

FEWEST_INPUTS, MOST_INPUTS = 20, 5000
_MOST_BATCHES = 1000  # of a loader without a length, which may never end
_FAINT = 3 / 255  # of the range from black to white: the noise of a camera that sees nothing
_HELD_OUT = {"val", "valid", "validation", "test", "testing"}


class Input(NamedTuple):
    kind: Hashable
    read: Callable[[], np.ndarray]  # photos stay on the disk, since thousands may be drawn


def draw(source: Inputs, description: Description, count: Callable[[Any], int]) -> list[Input]:
    """`count` says how many to draw, for inputs of a shape. More kinds than that get one each."""
    if isinstance(source, str | os.PathLike):
        if description.preprocessing is None:
            raise PROMError(f"The model {NO_PREPROCESSING}")
        drawn = _from_folder(
            given_path(source), description.preprocessing, count(description.input_size)
        )
    else:
        drawn = _from_batches(source, description, count)
    _refuse_degenerate(drawn, description.preprocessing)
    return drawn


def _in_turns(inputs: list[Input], count: int) -> tuple[list[Input], int]:
    """All of them with their kinds taking turns, and how many of them to use."""
    random.Random(0).shuffle(inputs)
    seen: Counter[Hashable] = Counter()

    def turn(input: Input) -> int:
        seen[input.kind] += 1
        return seen[input.kind]

    return sorted(inputs, key=turn), min(max(count, len(seen)), MOST_INPUTS)


def _from_folder(folder: Path, preprocessing: Preprocessing, count: int) -> list[Input]:
    if not folder.is_dir():
        raise PROMError(f"There is no folder {folder}. Calibrate on a folder that holds photos.")
    paths = map(Path, image_files(_training_photos(folder)))
    photos = [Input(path.parent, partial(preprocessing.array, path)) for path in paths]
    photos, count = _in_turns(photos, count)
    return [*itertools.islice(filter(_is_readable, photos), count)]


def _training_photos(root: Path) -> Path:
    """Photos that are kept for measuring must not choose the scales."""
    folders = {path.name.lower(): path for path in root.iterdir() if path.is_dir()}
    is_split = not _HELD_OUT.isdisjoint(folders)
    return folders.get("train", folders.get("training", root)) if is_split else root


def _is_readable(photo: Input) -> bool:
    try:
        photo.read()
    except UnreadableImage as error:
        warn(f"Skipped an image: {error}.")
        return False
    return True


def _from_batches(
    source: Any, description: Description, count: Callable[[Any], int]
) -> list[Input]:
    def thinned(inputs: list[Input]) -> list[Input]:
        inputs, most = _in_turns(inputs, count(shape))
        return inputs[:most]

    kept: list[Input] = []
    shape, room = description.input_size, 0
    for image, label in _labelled(source, description.preprocessing):
        if image.shape != (shape := shape or image.shape):
            raise PROMError(
                f"The inputs to calibrate on must all have the model's shape {shape}, and one has "
                f"{image.shape}. Prepare them as for training, or give image_size."
            )
        kept.append(Input((label, _octaves(image)), image.copy().view))
        if len(kept) > room:  # a loader may hold more than fits in memory
            kept = thinned(kept)
            room = len(kept) + count(shape)
    return kept and thinned(kept)


def _labelled(source: Any, steps: Preprocessing | None) -> Iterator[tuple[np.ndarray, Hashable]]:
    """Each image of a batch or a loader, with its class if the loader gives one."""
    batches = [source] if isinstance(source, Tensor | np.ndarray) else source
    if not hasattr(batches, "__iter__"):
        raise PROMError(
            "calibrate takes a folder of photos, a tensor, an array or a loader, not a "
            f"{type(source).__name__}."
        )
    for batch in itertools.islice(batches, None if isinstance(batches, Sized) else _MOST_BATCHES):
        parts = [*batch.values()] if isinstance(batch, Mapping) else batch
        parts = parts if isinstance(parts, list | tuple) else [parts]
        arrays = [_as_array(part) for part in parts if isinstance(part, Tensor | np.ndarray)]
        if not arrays:
            raise PROMError(
                f"A batch to calibrate on is a {type(batch).__name__} without a tensor. Give a "
                "loader of images, or of (images, labels)."
            )
        images = next((array for array in arrays if array.ndim == 4), arrays[0])
        check_batch("calibrate", images.shape, images.dtype, images.dtype.kind == "f")
        if not np.isfinite(images).all():
            raise PROMError("An input to calibrate on has a NaN or an infinity. Leave it out.")
        if steps:
            steps.check_values(images)
        classes = (a for a in arrays if a.shape == images.shape[:1] and a.dtype.kind in "iub")
        labels = next(classes, np.zeros(len(images))).tolist()
        yield from zip(images.astype(np.float32, copy=False), labels, strict=True)


def _as_array(part: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return part
    return (part.to(torch.float32) if part.is_floating_point() else part).numpy(force=True)


def _octaves(image: np.ndarray) -> Hashable:
    """These set a bright or a loud input apart from the rest."""
    highest = float(image.max())
    return highest > 0, math.frexp(highest)[1], math.frexp(float(image.std()))[1]


def _refuse_degenerate(inputs: list[Input], steps: Preprocessing | None) -> None:
    """Blank pictures and copies agree with any scales, and say nothing about real inputs."""
    advice = "Give a few hundred, like those that the model will see and from every class."
    if len(inputs) < FEWEST_INPUTS:
        raise PROMError(
            f"Fixing the scales takes at least {FEWEST_INPUTS} readable inputs, and what was given "
            f"has {len(inputs)}. {advice}"
        )
    faint = _FAINT * np.ptp(steps.input_range) if steps else 0
    different: list[np.ndarray] = []
    has_contrast = False  # which most may lack, as photos of the night do
    for input in inputs:
        image = input.read()
        has_contrast |= _contrast(image) > faint
        is_counted = len(different) < FEWEST_INPUTS and np.ptp(image, axis=(1, 2)).any()
        if is_counted and not any(_is_copy(image, other) for other in different):
            different.append(image)
        if has_contrast and len(different) == FEWEST_INPUTS:
            return
    raise PROMError(
        f"Fixing the scales takes at least {FEWEST_INPUTS} different inputs, and of these "
        f"{len(inputs)}, {len(inputs) - has_contrast * len(different)} are blank or copies of "
        f"another. {advice}"
    )


def _contrast(image: np.ndarray) -> float:
    return float(image.std(axis=(1, 2)).max())


def _is_copy(image: np.ndarray, other: np.ndarray) -> bool:
    """Allows for the noise of saving a photo again, but not for a small thing that has changed."""
    difference = image - other
    is_close = np.sqrt(np.mean(difference**2)) <= 0.1 * _contrast(image)
    return bool(is_close and np.abs(difference).max() <= 0.25 * np.ptp(image))
