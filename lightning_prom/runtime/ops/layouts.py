"""Rearranging whole batches at the network's end, in NumPy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.runtime.fields import (
    MAX_AXES,
    MAX_STEPS,
    MAX_WEIGHTS,
    checked_whole,
    earlier,
    list_of,
    stored,
)
from lightning_prom.runtime.op_types import Layout, Shape


def _axis(key: str, axis: Any, step: int) -> int:
    return checked_whole("an axis", axis, -MAX_AXES, MAX_AXES - 1)


def _factor(key: str, factor: Any, step: int) -> int | tuple[int, int]:
    if isinstance(factor, list):
        return earlier("a size's value", factor[0], step), _axis(key, factor[1], step)
    return checked_whole("a size", factor, -1, MAX_WEIGHTS)


@dataclass(kw_only=True)
class Reshape(Layout):
    """Each size is a product of numbers, and of (value, axis) for the length of that axis."""

    op = "reshape"
    sizes: Sequence[Sequence[Any]] = stored(list_of(list_of(_factor, 1, MAX_AXES), 1, MAX_AXES))

    def apply(self, arrays: Sequence[np.ndarray], shape_of: Callable[[int], Shape]) -> np.ndarray:
        sizes = ([f if isinstance(f, int) else shape_of(f[0])[f[1]] for f in s] for s in self.sizes)
        return arrays[0].reshape([*map(math.prod, sizes)])


@dataclass(kw_only=True)
class Flatten(Layout):
    op = "flatten"
    axes: Sequence[int] = stored(list_of(_axis, 2, 2))  # the first and the last that it merges

    def apply(self, arrays: Sequence[np.ndarray], shape_of: Callable[[int], Shape]) -> np.ndarray:
        [array] = arrays
        first, last = (range(array.ndim)[axis] for axis in self.axes)
        return array.reshape(*array.shape[:first], -1, *array.shape[last + 1 :])


@dataclass(kw_only=True)
class Permute(Layout):
    op = "permute"
    axes: Sequence[int] = stored(list_of(_axis, 1, MAX_AXES))

    def apply(self, arrays: Sequence[np.ndarray], shape_of: Callable[[int], Shape]) -> np.ndarray:
        return arrays[0].transpose(self.axes)


@dataclass(kw_only=True)
class Swap(Layout):
    op = "swap"
    axes: Sequence[int] = stored(list_of(_axis, 2, 2))

    def apply(self, arrays: Sequence[np.ndarray], shape_of: Callable[[int], Shape]) -> np.ndarray:
        return arrays[0].swapaxes(*self.axes)


@dataclass(kw_only=True)
class Join(Layout):
    op = "join"
    inputs: Sequence[int] = stored(list_of(earlier, 1, MAX_STEPS))
    axes: Sequence[int] = stored(list_of(_axis, 1, 1))

    def apply(self, arrays: Sequence[np.ndarray], shape_of: Callable[[int], Shape]) -> np.ndarray:
        return np.concatenate(arrays, self.axes[0])
