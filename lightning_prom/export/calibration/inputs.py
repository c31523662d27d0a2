"""Draws the inputs that fix the scales, so that a rare kind is among them.

The network runs on every input, and those that give one of its values a peak of about the same size
are of one kind. So are those with one label, or in one subfolder. Every kind takes its turn before
any gets a second.
"""

import os
import random
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from lightning_prom.errors import PROMError, warn
from lightning_prom.export.calibration import arrays
from lightning_prom.export.calibration.progress import tracked
from lightning_prom.files import PathLike, given_path
from lightning_prom.models.description import Description
from lightning_prom.runtime.folders import image_files
from lightning_prom.runtime.images import UnreadableImage
from lightning_prom.runtime.input_range import widened
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING, Preprocessing

Inputs = PathLike | Tensor | np.ndarray | Iterable[Any]
"""A folder or a list of photos, a batch of prepared inputs, its .npy file, or a loader."""

Peaks = dict[Hashable, float]
"""The largest magnitude in each of a network's values."""

Item = TypeVar("Item")
_Found = tuple[np.ndarray, Hashable, Callable[[], np.ndarray]]  # an image, its label, its reader

FEWEST_INPUTS, MOST_INPUTS = 20, 5000
_FAINT = 3 / 255  # of the range from black to white: the noise of a camera that sees nothing
_READING = "Running the network on the inputs"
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
    rank: int,
    count: Callable[[Any], int],
    measure: Callable[[np.ndarray], Peaks],
    progress: bool,
) -> tuple[list[Input], Description]:
    """The inputs, and the record with their shape, and with their range if they are no photos.

    `rank` is the number of axes of one input. `count` says how many to draw, for inputs of a shape.
    More kinds than that get one each.
    """
    if isinstance(source, str | os.PathLike) and not arrays.is_array_file(source):
        source = photos_in(source)
    if isinstance(source, list | tuple) and all(isinstance(n, str | os.PathLike) for n in source):
        found = _photos(source, description, progress)
    else:
        found = _arrays(source, description, rank, progress)

    kept: list[Input] = []
    seen: Any = description.input_range
    shape, room = description.input_size, 0
    for image, label, read in found:
        arrays.check_shape(image.shape, shape := shape or image.shape)
        kept.append(Input(label, read, measure(image)))
        seen = None if description.preprocessing else widened(seen, image[None])
        if len(kept) > room:  # a loader may hold more than fits in memory
            kept = _in_turns(kept, Input.kinds, count(shape))
            room = len(kept) + count(shape)
    kept = kept and _in_turns(kept, Input.kinds, count(shape))
    _refuse_degenerate(kept, description.preprocessing)
    return kept, replace(description, input_shape=shape, input_range=seen)


def photos_in(folder: PathLike) -> list[str]:
    """At any depth. Those that are kept for measuring must not choose the scales."""
    root = given_path(folder)
    if not root.is_dir():
        raise PROMError(
            f"There is no folder {root}. Calibrate on a folder that holds photos, or on prepared "
            "inputs in a .npy file."
        )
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


def _photos(paths: Any, description: Description, progress: bool) -> Iterator[_Found]:
    if (steps := description.preprocessing) is None:
        raise PROMError(f"The model {NO_PREPROCESSING}")
    if absent := [path for path in paths if not os.path.lexists(path)]:
        raise PROMError(f"There is no photo {absent[0]} to calibrate on. Check the path.")
    chosen = _in_turns([*map(Path, paths)], lambda path: [path.parent], arrays.MOST_READ)
    for path in tracked(chosen, _READING, progress):
        try:
            yield steps.array(path), path.parent, partial(steps.array, path)
        except UnreadableImage as error:
            warn(f"Skipped an image: {error}.")


def _arrays(source: Any, description: Description, rank: int, progress: bool) -> Iterator[_Found]:
    for batch in tracked(arrays.batches_in(source, rank), _READING, progress):
        for input, label in arrays.inputs_in(batch, description, rank):
            yield input, label, input.view


def _refuse_degenerate(inputs: list[Input], steps: Preprocessing | None) -> None:
    """Blank pictures and copies agree with any scales, and say nothing about real inputs."""
    advice = "Give a few hundred, like those that the model will see and from every class."
    if len(inputs) < FEWEST_INPUTS:
        raise PROMError(
            f"Fixing the scales takes at least {FEWEST_INPUTS} readable inputs, and what was given "
            f"has {len(inputs)}. {advice}"
        )
    count = _different_photos(inputs, steps) if steps else _different_arrays(inputs)
    if count >= FEWEST_INPUTS:
        return
    raise PROMError(
        f"Fixing the scales takes at least {FEWEST_INPUTS} different inputs, and of these "
        f"{len(inputs)}, {len(inputs) - count} are blank or copies of "
        f"another. {advice}"
    )


def _different_arrays(inputs: list[Input]) -> int:
    """Only exact copies count as such, since a slight difference may be a small sensor's signal."""
    values = (input.read() for input in inputs)
    return len({hash(each.tobytes()) for each in values if np.ptp(each)})


def _different_photos(inputs: list[Input], steps: Preprocessing) -> int:
    """It stops counting at enough."""
    faint = _FAINT * np.ptp(steps.input_range)
    different: list[np.ndarray] = []
    has_contrast = False  # which most may lack, as photos of the night do
    for input in inputs:
        image = input.read()
        has_contrast |= _contrast(image) > faint
        is_counted = len(different) < FEWEST_INPUTS and np.ptp(image, axis=(1, 2)).any()
        if is_counted and not any(_is_copy(image, other) for other in different):
            different.append(image)
        if has_contrast and len(different) == FEWEST_INPUTS:
            break
    return has_contrast * len(different)


def _contrast(image: np.ndarray) -> float:
    return float(image.std(axis=(1, 2)).max())


def _is_copy(image: np.ndarray, other: np.ndarray) -> bool:
    """Allows for the noise of saving a photo again, but not for a small thing that has changed."""
    difference = image - other
    is_close = np.sqrt(np.mean(difference**2)) <= 0.1 * _contrast(image)
    return bool(is_close and np.abs(difference).max() <= 0.25 * np.ptp(image))
