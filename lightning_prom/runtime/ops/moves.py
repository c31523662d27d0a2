"""The operators that only move numbers within one image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime.fields import (
    MAX_BARE_CHANNELS,
    MAX_SIDE,
    MAX_WEIGHTS,
    MAX_WINDOW,
    constants,
    earlier,
    flag,
    list_of,
    numbers,
    one_of,
    real,
    stored,
    whole,
)
from lightning_prom.runtime.op_types import Kernel, Shape, Tensors, floats_of

BORDERS = ("constant", "reflect", "replicate", "circular")  # PyTorch's, in the order of moves.h


@dataclass(kw_only=True)
class Select(Kernel):
    """Some of the input's `channels`, in any order: a slice or a shuffle. −1 stands for zeros."""

    op, kernel, since, takes_flat, keeps_sign = "select", 16, 4, (False, True), True
    channels: int = stored(whole(1, MAX_BARE_CHANNELS))
    chosen: Sequence[int] = stored(list_of(whole(-1, MAX_BARE_CHANNELS), 1, MAX_BARE_CHANNELS))

    @property
    def table(self) -> np.ndarray:
        return np.array(self.chosen, np.int32)

    def bind(self, tensors: Tensors) -> None:
        if max(self.chosen) >= self.channels:
            raise PROMError(f"it chooses the channel {max(self.chosen)} of {self.channels}")

    def shape(self, input: Shape, other: Shape) -> Shape:
        self.check_channels(input, self.channels)
        return len(self.chosen), *input[1:]


@dataclass(kw_only=True)
class Pad(Kernel):
    """Adds pixels at the top, the bottom, the left and the right, or crops them if negative.

    It then takes every pixel, or fewer by `stride`. So it also stands for a slice of the pixels.
    """

    op, kernel, since = "pad", 17, 4
    ends: Sequence[int] = stored(numbers(4, -MAX_WINDOW), (0, 0, 0, 0))
    stride: Sequence[int] = stored(numbers(2, 1), (1, 1))
    border: str = stored(one_of(BORDERS), "constant")
    fill: float = stored(real(-math.inf), 0)

    @property
    def table(self) -> np.ndarray:
        return np.array([*self.ends[::2], 0, 0, BORDERS.index(self.border)], np.int32)

    @property
    def number(self) -> float:
        return self.fill

    def shape(self, input: Shape, other: Shape) -> Shape:
        axes = zip(input[1:], self.ends[::2], self.ends[1::2], self.stride, strict=True)
        return input[0], *(-(-sum(lengths) // stride) for *lengths, stride in axes)

    def takes(self, input: Shape) -> bool:
        spare = {"reflect": 1, "circular": 0}.get(self.border)
        lengths = np.repeat(input[1:], 2)
        return spare is None or bool((self.ends <= lengths - spare).all())


@dataclass(kw_only=True)
class Fit(Kernel):
    """Pads with zeros or crops, to the size of `other`, or else to `sides`, where 0 keeps a side.

    So many `halves` of the change come at the top and the left: 1 keeps the map in the centre. Half
    of an odd change is rounded down, unless it `rounds_up`.
    """

    op, kernel, since = "fit", 17, 4
    other: int | None = stored(earlier, None, "like")
    sides: Sequence[int] = stored(numbers(2, 0, MAX_SIDE), (0, 0))
    halves: int = stored(whole(0, 2), 0)
    rounds_up: bool = stored(flag, False)

    @property
    def table(self) -> np.ndarray:
        return np.array([0, 0, self.halves, self.rounds_up, 0], np.int32)

    def shape(self, input: Shape, other: Shape) -> Shape:
        own = (new or old for new, old in zip(self.sides, input[1:], strict=True))
        return input[0], *(other[1:] or own)

    def takes(self, input: Shape) -> bool:
        return all(new <= old for new, old in zip(self.sides, input[1:], strict=True))


def _shape(key: str, sizes: Any, step: int) -> tuple[int, ...]:
    """A flat value's or a map's, in which one size may be −1."""
    sizes = numbers(1 if len(sizes) == 1 else 3, -1, MAX_WEIGHTS)(key, sizes, step)
    if 0 in sizes or sizes.count(-1) > 1:
        raise PROMError(f"{key} must be positive, but for one −1, and not {list(sizes)}")
    return sizes


@dataclass(kw_only=True)
class Regroup(Kernel):
    """The same numbers in PyTorch's order, in the shape `sizes`: a flatten or its reverse."""

    op, kernel, since, takes_flat, keeps_sign = "regroup", 18, 4, (False, True), True
    sizes: Sequence[int] = stored(_shape)

    def shape(self, input: Shape, other: Shape) -> Shape:
        rest = math.prod(input) // abs(math.prod(self.sizes))
        return tuple(rest if size == -1 else size for size in self.sizes)

    def takes(self, input: Shape) -> bool:
        return math.prod(self.shape(input, ())) == math.prod(input)


class Transpose(Regroup):
    """The input's pixels become the channels, and its channels the pixels."""

    op, kernel = "transpose", 19

    def takes(self, input: Shape) -> bool:
        return super().takes(input) and self.sizes[0] == math.prod(input[1:])


@dataclass(kw_only=True)
class Constant(Kernel):
    """The numbers `values` in the shape `sizes`, whatever the input holds."""

    op, kernel, since, takes_flat = "constant", 20, 4, (False, True)
    sizes: Sequence[int] = stored(_shape)
    values: str | float | Sequence[float] = stored(constants)
    floats: Any = None

    @property
    def table(self) -> np.ndarray:
        return self.floats

    def bind(self, tensors: Tensors) -> None:
        count = math.prod(self.sizes)
        self.floats = floats_of(self.values, tensors, count).astype(np.float32)
        if self.floats.size != count or not np.isfinite(self.floats).all():
            raise PROMError(f"a constant of the shape {list(self.sizes)} needs as many numbers")

    def shape(self, input: Shape, other: Shape) -> Shape:
        return tuple(self.sizes)
