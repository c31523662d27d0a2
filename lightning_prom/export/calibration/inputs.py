"""Draws the inputs that fix the scales, so that a rare kind is among them.

The network runs on every input, and those that give one of its values a peak of about the same size
are of one kind. So are those with one label, or in one subfolder. Every kind takes its turn before
any gets a second.
"""

import itertools
import os
import random
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sized
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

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
"""A folder or a list of photos, a batch of prepared inputs, or a loader of such batches."""

Peaks = dict[Hashable, float]
"""The largest magnitude in each of a network's values."""

Item = TypeVar("Item")
_Found = tuple[np.ndarray, Hashable, Callable[[], np.ndarray]]  # an image, its label, its reader

FEWEST_INPUTS, MOST_INPUTS = 20, 5000
MOST_PHOTOS = 20_000  # that are looked at, which takes a minute or two
_MOST_BATCHES = 1000  # of a loader without a length, which may never end
_FAINT = 3 / 255  # of the range from black to white: the noise of a camera that sees nothing
_HELD_OUT = {"val", "valid", "validation", "test", "testing"}


class Input(NamedTuple):
    label: Hashable
    read: Callable[[], np.ndarray]  # photos stay on the disk, since thousands may be drawn
    peaks: Peaks

    def kinds(self) -> list[Hashable]:
        """Its label, and each value with its peak in quarters of an octave."""
        _, sizes = np.frexp(np.array([*self.peaks.values()]) ** 4)
        return [self.label, *enumerate(sizes.tolist())]


def draw(
    source: Inputs,
    description: Description,
    count: Callable[[Any], int],
    measure: Callable[[np.ndarray], Peaks],
) -> list[Input]:
    """`count` says how many to draw, for inputs of a shape. More kinds than that get one each."""
    steps = description.preprocessing
    if isinstance(source, str | os.PathLike):
        source = photos_in(source)
    is_list = isinstance(source, list | tuple) and source
    are_photos = is_list and all(isinstance(item, str | os.PathLike) for item in source)
    found = _photos(source, steps) if are_photos else _arrays(source, steps)

    kept: list[Input] = []
    shape, room = description.input_size, 0
    for image, label, read in found:
        if image.shape != (shape := shape or image.shape):
            raise PROMError(
                f"The inputs to calibrate on must all have the model's shape {shape}, and one has "
                f"{image.shape}. Prepare them as for training, or give image_size."
            )
        kept.append(Input(label, read, measure(image)))
        if len(kept) > room:  # a loader may hold more than fits in memory
            kept = _in_turns(kept, Input.kinds, count(shape))
            room = len(kept) + count(shape)
    kept = kept and _in_turns(kept, Input.kinds, count(shape))
    _refuse_degenerate(kept, steps)
    return kept


def photos_in(folder: PathLike) -> list[str]:
    """At any depth. Those that are kept for measuring must not choose the scales."""
    root = given_path(folder)
    if not root.is_dir():
        raise PROMError(f"There is no folder {root}. Calibrate on a folder that holds photos.")
    folders = {path.name.lower(): path for path in root.iterdir() if path.is_dir()}
    is_split = not _HELD_OUT.isdisjoint(folders)
    return [*image_files(folders.get("train", folders.get("training", root)) if is_split else root)]


def _in_turns(items: list[Item], kinds: Callable[[Item], list[Any]], count: int) -> list[Item]:
    """`count` of them, or more if it takes more to have one of each kind."""
    random.Random(0).shuffle(items)
    seen: Counter[Hashable] = Counter()
    turns = []
    for item in items:
        seen.update(own := kinds(item))
        turns.append(min(map(seen.__getitem__, own)))
    count = max(count, min(turns.count(1), MOST_INPUTS))
    return [items[index] for index in np.argsort(turns, kind="stable")[:count]]


def _photos(paths: Any, steps: Preprocessing | None) -> Iterator[_Found]:
    if steps is None:
        raise PROMError(f"The model {NO_PREPROCESSING}")
    if absent := [path for path in paths if not os.path.lexists(path)]:
        raise PROMError(f"There is no photo {absent[0]} to calibrate on. Check the path.")
    for path in _in_turns([*map(Path, paths)], lambda path: [path.parent], MOST_PHOTOS):
        try:
            yield steps.array(path), path.parent, partial(steps.array, path)
        except UnreadableImage as error:
            warn(f"Skipped an image: {error}.")


def _arrays(source: Any, steps: Preprocessing | None) -> Iterator[_Found]:
    """Each image of a batch or a loader, with its class if the loader gives one."""
    batches = [source] if isinstance(source, Tensor | np.ndarray) else source
    if not hasattr(batches, "__iter__"):
        raise PROMError(
            "calibrate takes a folder of photos, a tensor, an array or a loader, not a "
            f"{type(source).__name__}. Put a data set into a DataLoader."
        )
    for batch in itertools.islice(batches, None if isinstance(batches, Sized) else _MOST_BATCHES):
        parts = [*batch.values()] if isinstance(batch, Mapping) else batch
        parts = parts if isinstance(parts, list | tuple) else [parts]
        parts = [*map(_stacked, parts)]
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
        for image, label in zip(images, labels, strict=True):
            own = image.astype(np.float32)  # a copy, since the loader may use its memory again
            yield own, label, own.view


def _stacked(part: Any) -> Any:
    """A detector's loader gives a list of images."""
    is_list = isinstance(part, list | tuple) and all(isinstance(item, Tensor) for item in part)
    return torch.stack([*part]) if is_list and len({item.shape for item in part}) == 1 else part


def _as_array(part: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return part
    return (part.to(torch.float32) if part.is_floating_point() else part).numpy(force=True)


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
