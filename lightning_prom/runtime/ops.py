"""The operators. Each is one class, with its name and its fields in a file, and its shape rule.

export/ops.py says how each is found in a network and written in ONNX. A new one needs a class here,
an entry there, and a kernel in csrc/.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime.fields import (
    checked_whole,
    earlier,
    flag,
    list_of,
    numbers,
    stored,
    text,
    whole,
)
from lightning_prom.runtime.op_types import Activation, Kernel, Layer, Layout, Shape, Tensors

MAX_STEPS = 10_000
MAX_WEIGHTS = 10**9  # over all steps, since many may name the same layer
MAX_BARE_CHANNELS = 10**6  # over all identity steps, which no tensor in the file vouches for
MAX_POOL_STRIDES = 64  # in a pool's size, since it reads each pixel that often along an axis
MAX_SIDE = 8192  # that a map is resized to
MAX_AXES = 8  # of a value that is rearranged


def _padding(key: str, padding: Any, step: int) -> Any:
    return padding if padding == "same" else numbers(4, 0)(key, padding, step)


@dataclass(kw_only=True)
class Conv(Layer):
    op = "conv"
    layer: str = stored(text)
    is_float: bool = stored(flag, False, "float")
    groups: int = stored(whole(1, MAX_WEIGHTS), 1)
    stride: Sequence[int] = stored(numbers(2, 1), (1, 1))
    dilation: Sequence[int] = stored(numbers(2, 1), (1, 1))
    padding: Sequence[int] | str = stored(_padding, (0, 0, 0, 0))


@dataclass(kw_only=True)
class Linear(Layer):
    op, takes_flat = "linear", (True,)
    layer: str = stored(text)
    is_float: bool = stored(flag, False, "float")


@dataclass(kw_only=True)
class ConvTranspose(Layer):
    """An ordinary convolution with the mirrored filter, of an input with gaps."""

    op = "conv_transpose"
    layer: str = stored(text)
    groups: int = stored(whole(1, MAX_WEIGHTS), 1)
    gaps: Sequence[int] = stored(numbers(2, 0), (0, 0))
    dilation: Sequence[int] = stored(numbers(2, 1), (1, 1))
    padding: Sequence[int] = stored(numbers(4, 0), (0, 0, 0, 0))

    def stored_weights(self, tensors: Tensors) -> np.ndarray:
        return self.mirrored(super().stored_weights(tensors))

    def mirrored(self, weights: np.ndarray) -> np.ndarray:
        """From PyTorch's order to that of the convolution, or back."""
        inputs, outputs, *size = weights.shape
        grouped = weights.reshape(self.groups, -1, outputs, *size).swapaxes(1, 2)
        return grouped.reshape(-1, inputs // self.groups, *size)[:, :, ::-1, ::-1].copy()


@dataclass(kw_only=True)
class Identity(Layer):
    """A depthwise layer that changes nothing. It carries a norm or an activation on its own."""

    op = "identity"
    channels: int = stored(whole(1, MAX_BARE_CHANNELS))

    def stored_weights(self, tensors: Tensors) -> np.ndarray:
        self.groups = self.channels
        return np.ones((self.channels, 1, 1, 1), np.float32)


@dataclass(kw_only=True)
class MaxPool(Kernel):
    op, kernel, keeps_sign = "max_pool", 1, True
    size: Sequence[int] = stored(numbers(2, 1), (1, 1))
    stride: Sequence[int] = stored(numbers(2, 1), (1, 1))
    padding: Sequence[int] | str = stored(_padding, (0, 0, 0, 0))

    def bind(self, tensors: Tensors) -> None:
        if any(not 0 <= 2 * end <= w.size for w in self.windows for end in (w.before, w.after)):
            raise PROMError("a pool's padding must be at most half of its size")


@dataclass(kw_only=True)
class Average(Kernel):
    """The mean of each channel."""

    op, kernel, keeps_sign = "average", 2, True
    flatten: bool = stored(flag, False)

    def shape(self, input: Shape, other: Shape) -> Shape:
        return input[:1] if self.flatten else (input[0], 1, 1)


@dataclass(kw_only=True)
class Gate(Kernel):
    """Multiplies each channel by the one number that `other` has for it."""

    op, kernel = "gate", 3
    other: int = stored(earlier, key="by")

    def shape(self, input: Shape, other: Shape) -> Shape:
        if other != (input[0], 1, 1):
            raise PROMError(f"Layer '{self.name}' needs one factor for each channel.")
        return input


@dataclass(kw_only=True)
class Add(Kernel):
    """Either map is repeated along an axis on which it has one pixel."""

    op, kernel, takes_flat = "add", 4, (False, True)
    other: int = stored(earlier, key="with")

    def shape(self, input: Shape, other: Shape) -> Shape:
        if input[0] != other[0]:
            raise PROMError(
                f"Layer '{self.name}' cannot add maps of the shapes {input} and {other}."
            )
        return tuple(map(max, input, other))

    def fits(self, input: Shape, other: Shape) -> bool:
        return all(a == b or 1 in (a, b) for a, b in zip(input, other, strict=True))


@dataclass(kw_only=True)
class Concatenate(Kernel):
    """The channels of `input`, and then those of `other`."""

    op, kernel, takes_flat = "concatenate", 5, (False, True)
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


class Hardsigmoid(Activation):
    op, kernel = "hardsigmoid", 32


class Hardswish(Activation):
    op, kernel = "hardswish", 33


class Sigmoid(Activation):
    op, kernel = "sigmoid", 34


class SiLU(Activation):
    op, kernel = "silu", 35


class GELU(Activation):
    op, kernel = "gelu", 36


class GELUTanh(Activation):
    op, kernel = "gelu_tanh", 37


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
