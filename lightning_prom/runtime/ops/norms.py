"""The operators that work across channels, or divide by a statistic of the image."""

from dataclasses import dataclass

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime.fields import MAX_BARE_CHANNELS, real, stored, whole
from lightning_prom.runtime.op_types import Kernel, Shape


class AcrossChannels(Kernel):
    """It takes each pixel on its own."""

    since, takes_flat = 4, (False, True)


@dataclass(kw_only=True)
class LayerNorm(AcrossChannels):
    """Without a gain and a bias, which are a step of their own."""

    op, kernel = "layer_norm", 21
    epsilon: float = stored(real(0))

    @property
    def number(self) -> float:
        return self.epsilon


@dataclass(kw_only=True)
class GroupNorm(LayerNorm):
    """Likewise, over all pixels of each group of channels."""

    op, kernel = "group_norm", 22
    groups: int = stored(whole(1, MAX_BARE_CHANNELS))

    @property
    def table(self) -> np.ndarray:
        return np.array([self.groups], np.int32)

    def shape(self, input: Shape, other: Shape) -> Shape:
        if input[0] % self.groups:
            raise PROMError(f"Layer '{self.name}' cannot make {self.groups} groups of {input[0]}.")
        return input


class Softmax(AcrossChannels):
    op, kernel, is_never_negative = "softmax", 23, True


class LogSoftmax(AcrossChannels):
    op, kernel = "log_softmax", 24


class ChannelMean(AcrossChannels):
    op, kernel, keeps_sign = "channel_mean", 25, True

    def shape(self, input: Shape, other: Shape) -> Shape:
        return 1, *input[1:]


class ChannelMax(ChannelMean):
    op, kernel = "channel_max", 26


class Magnitude(Kernel):
    """The Euclidean norm of each channel, as in ConvNeXt V2."""

    op, kernel, since, is_never_negative = "magnitude", 27, 4, True

    def shape(self, input: Shape, other: Shape) -> Shape:
        return input[0], 1, 1
