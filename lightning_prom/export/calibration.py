"""Fixes the scales of a packed file from photos, in the place of a scale for each image."""

import copy
import itertools
import random
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_prom.errors import PROMError, warn
from lightning_prom.export.metadata import without_accuracy
from lightning_prom.export.packing import redescribed
from lightning_prom.files import PathLike
from lightning_prom.models.description import Description
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.folders import image_files
from lightning_prom.runtime.images import UnreadableImage
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.operations import Convolution, Operation
from lightning_prom.runtime.outputs import Tree, leaves
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING, Preprocessing
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.steps import IMAGE, PEAK_RANGE
from lightning_prom.runtime.wiring import rounds

FEWEST_PHOTOS, MOST_PHOTOS = 20, 400  # half fix the scales, and half compare the result
_QUANTILE = 0.9  # of the photos' peaks. The median clips too much, and the largest is too coarse


class Agreement(NamedTuple):
    """With the outputs that each image's own scales give."""

    photos: int
    distance: float  # of the median photo's outputs, as a share of their size
    same_class: float | None  # a share of the photos, or None if the network is no classifier


class Calibration:
    """Takes photos at any depth of the folder.

    Attributes:
        file: The one with fixed scales.
        photos: How many fixed them.
    """

    def __init__(self, file: container.PackedFile, folder: PathLike) -> None:
        if file.metadata["program"] is None:
            raise PROMError(
                "Only a network that runs wholly in C can have fixed scales, and "
                "Engine(model).in_pytorch names the parts that do not. Leave out --calibrate."
            )
        steps, preprocessing, *_ = read_network(file, "the model")
        if preprocessing is None:
            raise PROMError(f"The model {NO_PREPROCESSING}")
        self._steps, self._preprocessing = steps._replace(peaks={}), preprocessing
        paths = _sample(folder, preprocessing)
        self.photos, self._others = len(paths[::2]), paths[1::2]
        program = Program([*_with_branches(steps.operations)], [IMAGE], [], Backend(None, 1))
        found = [program.peaks(preprocessing.array(path)) for path in paths[::2]]
        self.file = _with_peaks(file, steps.operations, found)

    def agreement(self, run: Callable[[np.ndarray], Tree] | None = None) -> Agreement:
        """Of the file, or of what `run` gives for a batch, on as many other photos."""
        own = Runner(self._steps, Backend(None, 1))
        run = run or Runner(read_network(self.file, "the model").steps, Backend(None, 1))
        same, distances = [], []
        for image in map(self._preprocessing.array, self._others):
            wanted, found = (np.concatenate([*leaves(f(image[None]))], None) for f in (own, run))
            same.append(wanted.argmax() == found.argmax())
            distances.append(np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) + 1e-12))
        first, *others = leaves(self._steps.outputs.tree)
        classifies = not others and first in self._steps.outputs.flat and wanted.size > 1
        share = float(np.mean(same)) if classifies else None
        return Agreement(len(same), float(np.median(distances)), share)


def _sample(folder: PathLike, preprocessing: Preprocessing) -> list[str]:
    def is_readable(path: str) -> bool:
        try:
            preprocessing.array(path)
        except UnreadableImage as error:
            warn(f"Skipped an image: {error}.")
            return False
        return True

    paths = [*image_files(folder)]
    random.Random(0).shuffle(paths)
    paths = [*itertools.islice(filter(is_readable, paths), MOST_PHOTOS)]
    if len(paths) < FEWEST_PHOTOS:
        raise PROMError(
            f"Fixing the scales takes at least {FEWEST_PHOTOS} readable photos, and {folder} has "
            f"{len(paths)}. Give a few hundred, like those that the model will see."
        )
    return paths


def _with_branches(operations: Sequence[Operation]) -> Iterator[Operation]:
    """ONNX also rounds a layer's result before its residual, and before a leaky activation."""
    for operation in operations:
        if isinstance(operation, Convolution) and (
            operation.residual is not None or operation.is_leaky
        ):
            linear = replace(operation, slope=1, ceiling=np.inf)
            yield replace(linear, result=("branch", operation.result), residual=None)
            yield replace(linear, result=("sum", operation.result))
        yield operation


def _with_peaks(
    file: container.PackedFile,
    operations: Sequence[Operation],
    found: Sequence[dict[Hashable, float]],
) -> container.PackedFile:
    """Only the inputs of layers were trained to be rounded. Other values get their whole range."""
    trained = {operation.source for operation in operations if rounds(operation)} - {IMAGE}

    def fixed(value: Hashable) -> float:
        peaks = [each[value] for each in found]
        if not np.isfinite(peaks).all():
            raise PROMError("The network gives a NaN or an infinity, so its training diverged.")
        # A rare kind of photo may be the one that matters, so none loses more than half its range.
        peak = max(np.quantile(peaks, _QUANTILE if value in trained else 1), max(peaks) / 2)
        return float(f"{np.clip(peak, *PEAK_RANGE):.5g}")

    program = copy.deepcopy(file.metadata["program"]) | {"peak": fixed(IMAGE)}
    for number, step in enumerate(program["steps"], 1):
        if number in found[0]:
            step["peak"] = fixed(number)
        if ("branch", number) in found[0]:
            step["branch_peak"] = max(fixed(("branch", number)), fixed(("sum", number)))
    facts = without_accuracy(Description.from_dict(file.metadata))
    changed = file._replace(metadata=file.metadata | {"program": program})
    return container.parse(redescribed(changed, facts))
