"""What is known of each value's shape before the size of the image is."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

from lightning_prom.runtime.operations import (
    Add,
    Average,
    Concatenate,
    Convolution,
    Operation,
    Resize,
    Window,
)


class Axis(NamedTuple):
    """The length (n + shift) // divisor, where n is some length that is only known at run time."""

    shift: int = 0
    divisor: int = 1

    def after(self, window: Window) -> "Axis":
        gained = window.padding - window.span + window.stride
        return Axis(self.shift + gained * self.divisor, self.divisor * window.stride)


class Layout(NamedTuple):
    """A value's shape, relative to that of `origin`. Equal layouts are equal at any image size."""

    origin: Hashable
    channels: int = 0  # if unknown
    rows: Axis = Axis()
    columns: Axis = Axis()
    flat: bool = False

    @property
    def is_one_pixel(self) -> bool:
        return isinstance(self.origin, Average) and self.rows == self.columns == Axis()


def layout_after(operation: Operation, layouts: Mapping[Hashable, Layout]) -> Layout:
    source = layouts.get(operation.source, Layout(operation.source))
    other = layouts.get(operation.residual)
    channels = operation.outputs if isinstance(operation, Convolution) else source.channels
    if other and isinstance(operation, Concatenate):
        return source._replace(channels=channels + other.channels)
    if other and isinstance(operation, Resize):
        return other._replace(channels=channels)
    has_gaps = operation.rows.gaps or operation.columns.gaps
    may_grow = isinstance(operation, Add) and other != source
    if has_gaps or may_grow or isinstance(operation, Average | Resize):
        return Layout(operation, channels, flat=operation.flat)
    rows, columns = source.rows.after(operation.rows), source.columns.after(operation.columns)
    return Layout(source.origin, channels, rows, columns, operation.flat)
