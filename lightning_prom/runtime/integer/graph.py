"""The maps and steps of an integer program, before they have places in memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lightning_prom.runtime.integer.rescaling import Formula
from lightning_prom.runtime.integer.structures import Kind, MapType
from lightning_prom.runtime.op_types import Shape, Window

LARGEST_TILE = 16  # pixels that a convolution computes at once
_SUMS_AT_ONCE = 256  # of a kernel that goes row by row


@dataclass(eq=False)
class Map:
    shape: Shape  # channels, height and width
    type: MapType
    scale: float = 1.0  # what the integer 1 stands for

    @property
    def height(self) -> int:
        return self.shape[1]

    @property
    def largest(self) -> int:
        return 2 ** (8 * self.type - 1) - 1

    @property
    def band(self) -> int:
        """The rows that a convolution takes at once, so that a narrow map fills its tiles."""
        return max(LARGEST_TILE // self.shape[2], 1)

    def bytes_for(self, rows: int) -> int:
        channels, _, width = self.shape
        return channels * rows * width * self.type


class Reading(NamedTuple):
    """Row y of a step's target needs this map's rows from `starts[y]` up to `ends[y]`.

    Neither falls as y rises.
    """

    map: Map
    starts: Sequence[int]
    ends: Sequence[int]


class Table(NamedTuple):
    """Constants whose size is known before they are made, since packing weights takes a while."""

    size: int
    make: Callable[[], np.ndarray]


@dataclass(eq=False)
class Step:
    """PromStep in csrc/integer.h explains the fields. Its source and other map are read first."""

    kind: Kind
    target: Map
    readings: list[Reading]
    formula: Formula | None = None
    table: Table | None = None
    windows: Sequence[Window] = field(default_factory=lambda: [Window(), Window()])
    scratch_bytes: int = 0
    band: int = 1
    chunk: int = 0
    groups: int = 1
    tile: int = 0
    terms: int = 0
    trits: int = 0


def row_step(
    kind: Kind, target: Map, readings: list[Reading], formula: Formula, table: Table | None = None
) -> Step:
    channels, _, width = target.shape
    chunk = min(math.ceil(_SUMS_AT_ONCE / width), channels)
    return Step(
        kind, target, readings, formula, table, scratch_bytes=4 * chunk * width, chunk=chunk
    )


def table_of(array: np.ndarray) -> Table:
    return Table(array.nbytes, lambda: array)


def through(window: Window, source: Map, target: Map) -> Reading:
    starts = np.arange(target.height) * window.stride - window.before
    return Reading(source, *np.clip([starts, starts + window.span], 0, source.height).tolist())


def row_by_row(source: Map, target: Map) -> Reading:
    """A source of one row serves all of the target's."""
    return through(Window(), source, target) if source.height > 1 else whole(source, target)


def whole(source: Map, target: Map) -> Reading:
    return Reading(source, [0] * target.height, [source.height] * target.height)
