"""Pooling."""

from collections.abc import Sequence
from dataclasses import dataclass

from lightning_prom.errors import PROMError
from lightning_prom.runtime.fields import (
    MAX_POOL_STRIDES,
    MAX_SIDE,
    flag,
    numbers,
    padding_or_same,
    stored,
)
from lightning_prom.runtime.op_types import Kernel, Shape, Tensors, Window


@dataclass(kw_only=True)
class Pool(Kernel):
    """With `ceil`, a last window may reach beyond the padding, as with PyTorch's ceil_mode."""

    keeps_sign = True
    size: Sequence[int] = stored(numbers(2, 1), (1, 1))
    stride: Sequence[int] = stored(numbers(2, 1), (1, 1))
    padding: Sequence[int] | str = stored(padding_or_same, (0, 0, 0, 0))
    ceil: bool = stored(flag, False)

    @property
    def version(self) -> int:
        return 4 if self.ceil else self.since

    @property
    def is_too_slow(self) -> bool:
        return any(window.size > MAX_POOL_STRIDES * window.stride for window in self.windows)

    def bind(self, tensors: Tensors) -> None:
        if any(not 0 <= 2 * end <= w.size for w in self.windows for end in (w.before, w.after)):
            raise PROMError("a pool's padding must be at most half of its size")

    def shape(self, input: Shape, other: Shape) -> Shape:
        places = _places_rounded_up if self.ceil else Window.places
        return input[0], *map(places, self.windows, input[1:])


def _places_rounded_up(window: Window, length: int) -> int:
    """The last window must start before the map ends."""
    places = -((window.span - window.padded(length)) // window.stride) + 1
    return places - ((places - 1) * window.stride >= window.before + length)


class MaxPool(Pool):
    op, kernel = "max_pool", 1


@dataclass(kw_only=True)
class AveragePool(Pool):
    op, kernel, since = "average_pool", 13, 4
    counts_padding: bool = stored(flag, True)

    @property
    def number(self) -> float:
        return self.counts_padding


@dataclass(kw_only=True)
class Average(Kernel):
    """The mean of each channel."""

    op, kernel, keeps_sign = "average", 2, True
    flatten: bool = stored(flag, False)

    def shape(self, input: Shape, other: Shape) -> Shape:
        return input[:1] if self.flatten else (input[0], 1, 1)


@dataclass(kw_only=True)
class AdaptiveAverage(Kernel):
    """To a size of its own. A side of 0 stays as it is."""

    op, kernel, since, keeps_sign = "adaptive_average", 14, 4, True
    sides: Sequence[int] = stored(numbers(2, 0, MAX_SIDE))

    def shape(self, input: Shape, other: Shape) -> Shape:
        return input[0], *(new or old for new, old in zip(self.sides, input[1:], strict=True))


@dataclass(kw_only=True)
class AdaptiveMax(AdaptiveAverage):
    """The maximum along each axis whose side is 1."""

    op, kernel = "adaptive_max", 15
    sides: Sequence[int] = stored(numbers(2, 0, 1))
