"""The operators that end in a layer's epilogue: a norm, a residual and an activation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.runtime.fields import (
    MAX_BARE_CHANNELS,
    MAX_WEIGHTS,
    constants,
    flag,
    numbers,
    padding_or_same,
    stored,
    text,
    whole,
)
from lightning_prom.runtime.op_types import Layer, Tensors, floats_of


@dataclass(kw_only=True)
class Conv(Layer):
    op = "conv"
    layer: str = stored(text)
    is_float: bool = stored(flag, False, "float")
    groups: int = stored(whole(1, MAX_WEIGHTS), 1)
    stride: Sequence[int] = stored(numbers(2, 1), (1, 1))
    dilation: Sequence[int] = stored(numbers(2, 1), (1, 1))
    padding: Sequence[int] | str = stored(padding_or_same, (0, 0, 0, 0))


@dataclass(kw_only=True)
class Linear(Layer):
    op, takes_flat = "linear", (True,)
    weight_ranks = (2,)
    layer: str = stored(text)
    is_float: bool = stored(flag, False, "float")


class Pointwise(Linear):
    """A linear layer on the channels of each pixel, as between two permutes."""

    op, since, takes_flat = "pointwise", 4, (False,)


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
        weights = super().stored_weights(tensors)
        return self.mirrored(weights if weights.ndim == 4 else weights[:, :, None])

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
class Scale(Identity):
    """`times` × the input + `plus`, each with one number, or with one for each channel."""

    op, since, takes_flat = "scale", 4, (False, True)
    times: str | float | Sequence[float] = stored(constants, 1)
    plus: str | float | Sequence[float] = stored(constants, 0)

    @property
    def only_multiplies(self) -> bool:
        """By positive numbers, as a layer's input factors do."""
        times, plus, _ = self.per_channel
        return self.is_linear and self.other is None and bool((times > 0).all() and not plus.any())

    def scale_and_bias(self, tensors: Tensors) -> tuple[Any, Any]:
        times, plus = (floats_of(part, tensors, self.channels) for part in (self.times, self.plus))
        return times, plus
