"""What the operators in ops/ have in common, and the one walk that works out every shape."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime.fields import constants, earlier, flag, list_of, real, stored, text
from lightning_prom.runtime.native import SAME

LARGEST_FAN_IN = 2**31 // (127 * 128)  # beyond it, an int32 sum could overflow
LONGEST_AXIS = 2**24  # leaves the C code's int32 sizes ample room
_MOST_VALUES = 2**30  # of one image in one layer, with its padding
_SPARE_PIXELS = 7  # the kernels may add them to each plane
_WIDEST_VECTOR = 16  # the kernels round the channels up to a multiple of it

Shape = tuple[int, ...]
"""Of one image's value: (channels, height, width), or (channels,) if it is flat."""

Tensors = Callable[[str], Any]
"""From a name in a packed file to that array, or to Trits, or to None if there is none."""

OPS: dict[str, type["Op"]] = {}
"""Every operator, by its name in a file. Defining one adds it."""


class MissingTensor(PROMError):
    """The program names a tensor that the file lacks."""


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

    def padded(self, length: int) -> int:
        """SAME adds as much as gives the right number of places at any length."""
        padding = self.span - 1 if self.before == SAME else self.before + self.after
        return length + (length - 1) * self.gaps + padding

    def places(self, length: int) -> int:
        return (self.padded(length) - self.span) // self.stride + 1


@dataclass(kw_only=True)
class Op:
    """One step of a program. It reads earlier values, by their numbers, and makes one."""

    op: ClassVar[str]
    since: ClassVar[int] = 3  # the first format version that has it, of those still written
    name: str = ""  # of its module, for people

    def __init_subclass__(cls) -> None:
        if "op" in vars(cls):
            OPS[cls.op] = cls

    @property
    def version(self) -> int:
        """The lowest format version that can hold it, with these fields."""
        return self.since

    def bind(self, tensors: Tensors) -> None:
        """Takes the tensors that its fields name. Raises PROMError if they do not fit together."""


@dataclass(kw_only=True)
class Kernel(Op):
    """An operator that runs in C, on one image at a time.

    These fields are what C is told. An operator declares again those that a file can set.
    """

    kernel: ClassVar[int]  # its number in csrc/engine.h, or in csrc/activations.h
    takes_flat: ClassVar[tuple[bool, ...]] = (False,)
    keeps_sign: ClassVar[bool] = False  # its result is never negative if its operands are not
    is_never_negative: ClassVar[bool] = False

    input: int = stored(earlier)
    other: int | None = None
    size: Sequence[int] = (1, 1)
    stride: Sequence[int] = (1, 1)
    dilation: Sequence[int] = (1, 1)
    padding: Sequence[int] | str = (0, 0, 0, 0)  # top, bottom, left and right, or "same"
    gaps: Sequence[int] = (0, 0)

    @property
    def operands(self) -> list[int]:
        return [self.input] if self.other is None else [self.input, self.other]

    @property
    def windows(self) -> list[Window]:
        """Along the rows, and along the columns."""
        ends = [SAME] * 4 if isinstance(self.padding, str) else self.padding
        return [
            *map(Window, self.size, self.stride, self.dilation, ends[::2], ends[1::2], self.gaps)
        ]

    @property
    def table(self) -> np.ndarray | None:
        """With `number`, what else its kernel needs. That says what they mean."""
        return None

    @property
    def number(self) -> float:
        return 0

    @property
    def fan_in(self) -> int:
        """The multiply-adds for each number of the result."""
        return 0

    @property
    def rounds(self) -> bool:
        """Whether it takes its input as int8."""
        return False

    def shape(self, input: Shape, other: Shape) -> Shape:
        """The result's shape. Raises PROMError for operands that no size of image would mend.

        Without a second operand, `other` is empty.
        """
        return input[0], *map(Window.places, self.windows, input[1:])

    def check_channels(self, input: Shape, channels: int) -> None:
        if input[0] != channels:
            raise PROMError(
                f"Layer '{self.name}' takes {channels} channels, but got an input of shape "
                f"{input}. Check that the images are (N, C, H, W)."
            )

    def takes(self, input: Shape) -> bool:
        """Whether the input suits it, at this size of image."""
        return True

    def fits(self, input: Shape, other: Shape) -> bool:
        """Whether two operands go together, at this size of image."""
        return True

    def result_shape(self, shapes: Mapping[Any, Shape]) -> Shape:
        input, other = shapes[self.input], shapes.get(self.other, ())
        if (len(input) == 1) not in self.takes_flat:
            raise PROMError("A linear step needs a flat input, which most others do not take.")
        if other and len(other) != len(input):
            raise PROMError(f"Layer '{self.name}' adds a flat value and one that is not.")
        return self.shape(input, other)


@dataclass(kw_only=True)
class Activation(Kernel):
    """A function of each number on its own."""

    takes_flat = (False, True)
    flatten: bool = stored(flag, False)

    def shape(self, input: Shape, other: Shape) -> Shape:
        if self.flatten and math.prod(input[1:]) != 1:
            raise PROMError(f"Layer '{self.name}' can flatten only a map of one pixel.")
        return input[:1] if self.flatten else input


@dataclass(kw_only=True)
class Layer(Kernel):
    """y = sums × the image's scale × scale + bias + `other`, and then the activation:
    slope × y below zero, min(y, ceiling) above. A batch norm is folded into `scale` and `bias`.

    `weights` are codes, unless the layer `is_float`. Then it does not round its input either.
    """

    kernel = 0
    weight_ranks: ClassVar[tuple[int, ...]] = (4, 3)  # three axes stand for a height of 1
    layer: str | None = None  # the prefix of its tensors
    is_float: bool = True
    groups: int = 1
    norm: str | None = stored(text, None)
    epsilon: float = stored(real(0), None)
    other: int | None = stored(earlier, None, "add")
    slope: float | str = stored(constants, 1)
    ceiling: float = stored(real(0), math.inf)

    weights: Any = None  # an array or Trits, in the order of a convolution's
    per_channel: Any = None  # the scales, the biases and the slopes, as three rows of float32

    # What fusing.py may add: an activation in the place of the slopes, and then positive factors
    activation: Activation | None = None
    factors: Any = None  # float32, for each output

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
    def rounds(self) -> bool:
        return not self.is_float

    @property
    def slopes(self) -> np.ndarray:
        return self.per_channel[2]

    @property
    def is_leaky(self) -> bool:
        return bool(self.slopes.any() and (self.slopes != 1).any())

    @property
    def is_linear(self) -> bool:
        """Whether nothing follows the sum with its residual."""
        is_bare = self.activation is None and self.factors is None
        return is_bare and self.ceiling == math.inf and bool((self.slopes == 1).all())

    def shape(self, input: Shape, other: Shape) -> Shape:
        self.check_channels(input, self.inputs)
        return self.outputs, *super().shape(input, other)[1:]

    def fits(self, input: Shape, other: Shape) -> bool:
        return other == self.shape(input, other)

    def stored_weights(self, tensors: Tensors) -> Any:
        weights = _needed(tensors, tensor_name(self.layer, "weight" if self.is_float else "codes"))
        if 0 in weights.shape or (self.is_float and weights.dtype.kind != "f"):
            raise PROMError(f"'{self.name}' has no float weights")
        if len(weights.shape) not in self.weight_ranks:
            raise PROMError(f"'{self.name}' needs {self.weight_ranks[0]} axes")
        if weights.shape[0] % self.groups:
            raise PROMError(f"{weights.shape[0]} outputs cannot form {self.groups} groups")
        return weights

    def scale_and_bias(self, tensors: Tensors) -> tuple[Any, Any]:
        """Its own, before the norm."""
        bias = self._optional(tensors, self.layer, "bias", 0)
        return 1.0 if self.is_float else self._floats(tensors, self.layer, "scale"), bias

    def _floats(self, tensors: Tensors, module: str | None, part: str) -> np.ndarray:
        return floats_of(tensor_name(module, part), tensors, self.outputs)

    def _optional(self, tensors: Tensors, module: str | None, part: str, default: float) -> Any:
        is_there = module is not None and tensors(tensor_name(module, part)) is not None
        return self._floats(tensors, module, part) if is_there else default

    @np.errstate(all="ignore")  # a diverged network gives NaN, as it does in PyTorch
    def bind(self, tensors: Tensors) -> None:
        self.weights = self.stored_weights(tensors)
        self.size = (1, 1, *self.weights.shape[2:])[-2:]
        if self.fan_in > LARGEST_FAN_IN:
            raise PROMError(
                f"'{self.name}' has more than {LARGEST_FAN_IN:,} weights for each output"
            )
        scale, bias = self.scale_and_bias(tensors)
        if (norm := self.norm) is not None:
            mean, variance = (self._floats(tensors, norm, f"running_{n}") for n in ("mean", "var"))
            factor = self._optional(tensors, norm, "weight", 1) / np.sqrt(variance + self.epsilon)
            shift = self._optional(tensors, norm, "bias", 0)
            scale, bias = scale * factor, (bias - mean) * factor + shift
        rows = scale, bias, floats_of(self.slope, tensors, self.outputs)
        self.per_channel = np.array(
            [np.broadcast_to(row, self.outputs) for row in rows], np.float32
        )


@dataclass(kw_only=True)
class Layout(Op):
    """An operator that only rearranges whole batches, at the network's end. It runs in NumPy."""

    inputs: Sequence[int] = stored(list_of(earlier, 1, 1))

    def apply(self, arrays: Sequence[np.ndarray], shape_of: Callable[[int], Shape]) -> np.ndarray:
        """`shape_of` gives any earlier value's shape, with the batch axis."""
        raise NotImplementedError


def tensor_name(module: str | None, part: str) -> str:
    """A network that is a single layer has tensors without a prefix."""
    return f"{module}.{part}" if module else part


def _needed(tensors: Tensors, name: str) -> Any:
    if (found := tensors(name)) is None:
        raise MissingTensor(f"it lacks the tensor {name}")
    return found


def floats_of(given: str | float | Sequence[float], tensors: Tensors, count: int) -> np.ndarray:
    """One number or `count` of them, in float64, from a field that `fields.constants` reads."""
    values = np.ravel(
        _needed(tensors, given) if isinstance(given, str) else np.array(given, np.float64)
    )
    if values.size not in (1, count) or values.dtype.kind != "f":
        name = given if isinstance(given, str) else "a list"
        raise PROMError(f"{name} is not one float for each of {count} outputs")
    return values.astype(np.float64)


def as_map(shape: Shape) -> Shape:
    """To the kernels, a flat value is a map of one pixel, and a signal is one of one row."""
    return (shape[0], *(1, 1, *shape[1:])[-2:])


def shapes_of(ops: Mapping[Any, Kernel], inputs: Mapping[Any, Shape]) -> dict[Hashable, Shape]:
    """The shape of every value. Raises PROMError for any that the kernels must not be given."""
    shapes = {value: as_map(shape) if shape[1:] else shape for value, shape in inputs.items()}
    for value, op in ops.items():
        result, source = op.result_shape(shapes), shapes[op.input]
        channels, height, width = as_map(source)
        padded = channels, *map(Window.padded, op.windows, (height, width))
        got = f"Layer '{op.name}' got {height}×{width} pixels"
        if min(*source, *result) < 1:
            raise PROMError(f"{got}, which is too small. Use larger images.")
        if not op.takes(source):
            raise PROMError(
                f"{got}, but needs others. Use images of the size that the network was made for."
            )
        if op.other is not None and not op.fits(source, shapes[op.other]):
            verb, ours = ("add", result) if isinstance(op, Layer) else (op.op, source)
            raise PROMError(
                f"Layer '{op.name}' cannot {verb} maps of the shapes {ours} and "
                f"{shapes[op.other]}. Use images of the size that the network was made for."
            )
        if _is_too_large(padded) or _is_too_large(as_map(result)):
            raise PROMError(f"{got}, which is too large. Use smaller images.")
        shapes[value] = result
    return shapes


def _is_too_large(shape: Shape) -> bool:
    channels, height, width = shape
    values = (channels + -channels % _WIDEST_VECTOR) * (height * width + _SPARE_PIXELS)
    return max(shape) > LONGEST_AXIS or values > _MOST_VALUES
