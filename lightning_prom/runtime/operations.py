"""What the kernels can do, described apart from PyTorch, from files and from the C structures."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.trits import Trits

LARGEST_FAN_IN = 2**31 // (127 * 128)  # beyond it, an int32 sum could overflow
LONGEST_AXIS = 2**24  # leaves the C code's int32 sizes ample room
CURVES = ("hardsigmoid", "hardswish", "sigmoid", "silu")
RESIZINGS = ("nearest", "nearest_exact", "bilinear", "bilinear_aligned")
_MOST_VALUES = 2**30  # of one image in one layer, with its padding
_SPARE_PIXELS = 7  # the kernels may add them to each plane
_WIDEST_VECTOR = 16  # the kernels round the channels up to a multiple of it

Shape = tuple[int, int, int]
"""(channels, height, width)"""


class Window(NamedTuple):
    """How a filter slides along one axis, with `before` and `after` pixels of padding, or SAME."""

    size: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0
    gaps: int = 0  # zeros between neighbouring pixels, in a transposed convolution

    @property
    def span(self) -> int:
        return (self.size - 1) * self.dilation + 1

    @property
    def padding(self) -> int:
        """Of both ends. For SAME, as much as gives the right number of places at any length."""
        return self.span - 1 if self.before == SAME else self.before + self.after

    def padded(self, length: int) -> int:
        return length + (length - 1) * self.gaps + self.padding

    def places(self, length: int) -> int:
        return (self.padded(length) - self.span) // self.stride + 1


class Growth(NamedTuple):
    """A resized axis has `factor` times its length, plus `extra`."""

    factor: int = 1
    extra: int = 0


@dataclass(kw_only=True, eq=False)
class Operation:
    """Reads the value `source`, and makes the value `result`. Any hashable can name a value."""

    name: str
    source: Hashable
    result: Hashable
    residual: Hashable | None = None
    rows: Window = Window()  # noqa: RUF009, since a NamedTuple is immutable
    columns: Window = Window()  # noqa: RUF009
    height: Growth = Growth()  # noqa: RUF009
    width: Growth = Growth()  # noqa: RUF009
    flat: bool = False  # the result is (N, C) to the caller, and (N, C, 1, 1) to the kernels

    @property
    def operands(self) -> list[Hashable]:
        return [self.source] if self.residual is None else [self.source, self.residual]

    @property
    def fan_in(self) -> int:
        """The multiply-adds for each number of the result."""
        return 0

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        channels, height, width = source
        return channels, self.rows.places(height), self.columns.places(width)

    def _mismatch(self, verb: str, ours: Shape, theirs: Shape | None) -> PROMError:
        return PROMError(
            f"Layer '{self.name}' cannot {verb} maps of the shapes {ours} and {theirs}. "
            "Use images of the size that the network was made for."
        )


class MaxPool(Operation):
    """The maximum of each window."""


class Average(Operation):
    """The mean of each channel."""

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        return source[0], 1, 1


class Gate(Operation):
    """Multiplies each channel by the one number that `residual` has for it."""

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        if residual != (source[0], 1, 1):
            raise PROMError(f"Layer '{self.name}' needs one factor for each channel.")
        return source


class Add(Operation):
    """Adds `residual`. Either map is repeated along an axis on which it has one pixel."""

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        channels, height, width = residual or source
        result = channels, max(height, source[1]), max(width, source[2])
        lengths = zip((*source[1:], height, width), result[1:] * 2, strict=True)
        if channels != source[0] or any(own not in (1, full) for own, full in lengths):
            raise self._mismatch("add", source, residual)
        return result


class Concatenate(Operation):
    """The channels of `source`, and then those of `residual`."""

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        if residual is None or residual[1:] != source[1:]:
            raise self._mismatch("concatenate", source, residual)
        return source[0] + residual[0], *source[1:]


@dataclass(kw_only=True, eq=False)
class Resize(Operation):
    """To the size of `residual`, or without one, as `height` and `width` say."""

    mode: str  # one of RESIZINGS

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        channels, height, width = source
        if residual:
            return channels, *residual[1:]
        height = height * self.height.factor + self.height.extra
        return channels, height, width * self.width.factor + self.width.extra


@dataclass(kw_only=True, eq=False)
class Curve(Operation):
    """An activation that a convolution cannot take in."""

    function: str  # one of CURVES


@dataclass(kw_only=True, eq=False)
class Convolution(Operation):
    """y = sums × the image's scale × scale + bias + residual, and then the activation:
    slope × y below zero, min(y, ceiling) above. `scale` and `bias` are float64 until packed.

    `weights` are codes, unless the layer `is_float`. Then it does not round its input either.
    """

    weights: np.ndarray | Trits
    groups: int
    scale: np.ndarray
    bias: np.ndarray
    slope: np.ndarray | float = 1.0
    ceiling: float = math.inf
    is_float: bool = False
    origin: str = "layer"  # or "transposed" or "identity", which are made by the functions below

    @property
    def inputs(self) -> int:
        return self.weights.shape[1] * self.groups

    @property
    def outputs(self) -> int:
        return self.weights.shape[0]

    @property
    def fan_in(self) -> int:
        return math.prod(self.weights.shape[1:])

    @property
    def is_leaky(self) -> bool:
        return bool(np.any(self.slope) and np.any(self.slope != 1))

    def result_shape(self, source: Shape, residual: Shape | None) -> Shape:
        if source[0] != self.inputs:
            raise PROMError(
                f"Layer '{self.name}' takes {self.inputs} channels, but got an input of shape "
                f"{source}. Check that the images are (N, C, H, W)."
            )
        result = self.outputs, *super().result_shape(source, residual)[1:]
        if residual not in (None, result) and min(result) > 0:
            raise self._mismatch("add", result, residual)
        return result

    @np.errstate(all="ignore")  # a diverged network gives NaN, as it does in PyTorch
    def fold(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        epsilon: float,
        weight: np.ndarray | None,
        bias: np.ndarray | None,
    ) -> None:
        """Take in a batch norm that follows."""
        factor = (1 if weight is None else weight) / np.sqrt(variance + epsilon)
        self.scale = self.scale * factor
        self.bias = (self.bias - mean) * factor + (0 if bias is None else bias)

    @np.errstate(over="ignore")
    def per_channel(self) -> np.ndarray:
        """The scales, the biases and the slopes, as three rows of float32."""
        rows = (self.scale, self.bias, self.slope)
        return np.array([np.broadcast_to(row, self.outputs) for row in rows], np.float32)


def identity_weights(channels: int) -> np.ndarray:
    """Of a depthwise layer that changes nothing, and so can carry a lone norm or activation."""
    return np.ones((channels, 1, 1, 1), np.float32)


def transposed_weights(weights: np.ndarray, groups: int) -> np.ndarray:
    """Of the convolution that does what a transposed one does, if its input has gaps."""
    inputs, outputs, *size = weights.shape
    grouped = weights.reshape(groups, inputs // groups, outputs, *size).swapaxes(1, 2)
    return grouped.reshape(groups * outputs, inputs // groups, *size)[:, :, ::-1, ::-1].copy()


def input_channels(operations: Sequence[Operation]) -> int:
    """Only a convolution fixes the number of channels. Without one, any will do."""
    return next((op.inputs for op in operations if isinstance(op, Convolution)), 1)


def shapes_of(
    operations: Sequence[Operation], inputs: Mapping[Hashable, Shape]
) -> dict[Hashable, Shape]:
    """The shape of every value. Raises PROMError for any that the kernels must not be given."""
    shapes = dict(inputs)
    for operation in operations:
        channels, height, width = source = shapes[operation.source]
        result = operation.result_shape(source, shapes.get(operation.residual))
        padded = channels, operation.rows.padded(height), operation.columns.padded(width)
        got = f"Layer '{operation.name}' got {height}×{width} pixels"
        if min(*source, *result) < 1:
            raise PROMError(f"{got}, which is too small. Use larger images.")
        if _is_too_large(padded) or _is_too_large(result):
            raise PROMError(f"{got}, which is too large. Use smaller images.")
        shapes[operation.result] = result
    return shapes


def _is_too_large(shape: Shape) -> bool:
    channels, height, width = shape
    values = (channels + -channels % _WIDEST_VECTOR) * (height * width + _SPARE_PIXELS)
    return max(shape) > LONGEST_AXIS or values > _MOST_VALUES
