"""Making one map of two, and resizing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime.fields import MAX_SIDE, earlier, numbers, stored
from lightning_prom.runtime.op_types import Kernel, Shape


@dataclass(kw_only=True)
class Gate(Kernel):
    """Multiplies each channel by the one number that `other` has for it."""

    op, kernel, keeps_sign = "gate", 3, True
    other: int = stored(earlier, key="by")
    factors: Any = None  # one more for each channel, which fusing.py may give it

    @property
    def table(self) -> np.ndarray | None:
        return self.factors

    def shape(self, input: Shape, other: Shape) -> Shape:
        if other != (input[0], 1, 1):
            raise PROMError(f"Layer '{self.name}' needs one factor for each channel.")
        return input


@dataclass(kw_only=True)
class Arithmetic(Kernel):
    """Either map is repeated along an axis on which it has one pixel."""

    takes_flat = (False, True)
    other: int = stored(earlier, key="with")

    def shape(self, input: Shape, other: Shape) -> Shape:
        if input[0] != other[0]:
            raise PROMError(
                f"Layer '{self.name}' cannot {self.op} maps of the shapes {input} and {other}."
            )
        return tuple(map(max, input, other))

    def fits(self, input: Shape, other: Shape) -> bool:
        return all(a == b or 1 in (a, b) for a, b in zip(input, other, strict=True))


class Add(Arithmetic):
    op, kernel = "add", 4


class Subtract(Arithmetic):
    op, kernel, since = "subtract", 10, 4


class Multiply(Arithmetic):
    op, kernel, since, keeps_sign = "multiply", 11, 4, True


class Divide(Arithmetic):
    op, kernel, since = "divide", 12, 4


@dataclass(kw_only=True)
class Concatenate(Kernel):
    """The channels of `input`, and then those of `other`."""

    op, kernel, takes_flat = "concatenate", 5, (False, True)
    keeps_sign = True
    other: int = stored(earlier, key="with")

    def shape(self, input: Shape, other: Shape) -> Shape:
        return input[0] + other[0], *input[1:]

    def fits(self, input: Shape, other: Shape) -> bool:
        return input[1:] == other[1:]


@dataclass(kw_only=True)
class Resize(Kernel):
    """To the size of `other`, or else each axis to `factor` times its length plus `extra`."""

    other: int | None = stored(earlier, None, "like")
    factor: Sequence[int] = stored(numbers(2, 0), (1, 1))
    extra: Sequence[int] = stored(numbers(2, 0, MAX_SIDE), (0, 0))

    def shape(self, input: Shape, other: Shape) -> Shape:
        axes = zip(input[1:], self.factor, self.extra, strict=True)
        return input[0], *(other[1:] or (length * factor + extra for length, factor, extra in axes))


class Nearest(Resize):
    op, kernel = "nearest", 6


class NearestExact(Resize):
    op, kernel = "nearest_exact", 7


class Bilinear(Resize):
    op, kernel = "bilinear", 8


class BilinearAligned(Resize):
    op, kernel = "bilinear_aligned", 9
