"""Turns the real numbers that follow a step's sums into the integers of csrc/integer/rescale.h.

Each channel gets the finest unit, a power of two, in which its largest possible result fits in 31
bits and its multiplier in 16. So no input can make anything overflow.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lightning_prom.runtime.integer.structures import CHANNEL, SEGMENTS, Ending

CURVE_END = 16
STEEPEST_SLOPE = 7.99  # which has 12 bits after the point
_LARGEST_RESULT = 0.99 * 2**30  # leaves room for rounding, and for the code −128
_LARGEST_GAIN = 2**15 - 1
_LARGEST_QUICK_SUM = 2**19  # leaves a multiplier 11 bits
_STEEPEST_QUICK_SLOPE = 2  # since what rounds to zero is taken as positive
_SEGMENT_BITS = 4  # a curve has 2⁴ segments from one whole number to the next
_FINEST_CURVE = 26  # bits after the point, with which CURVE_END is 2³⁰


class Curve(NamedTuple):
    knots: np.ndarray  # an activation's results, from −CURVE_END to CURVE_END
    rises: bool  # it goes on as x does. Otherwise it is level from there on


class Residual(NamedTuple):
    largest: int
    scale: float

    @property
    def peak(self) -> float:
        return self.scale * (self.largest + 1)


@dataclass(frozen=True)
class Formula:
    """result = factor × activation(sum × scale + bias + residual), in real numbers.

    The activation is `curve`, or else slope × y below zero and min(y, ceiling) above. Each `Any` is
    one number, or an array with one for each channel.
    """

    largest_sum: int
    scale: Any
    bias: Any = 0.0
    residual: Residual | None = None
    slope: Any = 1.0
    ceiling: float = math.inf
    curve: Curve | None = None
    factor: Any = 1.0

    @property
    def spread(self) -> Any:
        """How far the sum can move a channel, either way."""
        return self.largest_sum * abs(np.float64(self.scale))

    @property
    def reach(self) -> Any:
        """The largest magnitude that a channel can have before its curve and its factor."""
        residual = abs(self.residual.peak) if self.residual else 0
        return (self.spread + abs(self.bias) + residual) * np.maximum(abs(self.slope), 1)


class Rescaling(NamedTuple):
    """As PromRescaling."""

    arrays: dict[str, np.ndarray]
    numbers: dict[str, int]


def rescaling_of(formula: Formula, unit: float, largest: int) -> Rescaling:
    """For results of up to ±`largest`, in which 1 stands for `unit`."""
    scale, bias, slope, gain = np.broadcast_arrays(
        *np.atleast_1d(
            formula.scale, formula.bias, formula.slope, np.float64(formula.factor) / unit
        )
    )
    is_leaky = slope.any() and (slope != 1).any()
    ceilings = np.minimum(formula.ceiling * gain, largest).round()
    has_ceilings = ceilings.min() < largest
    ending = _ending(formula, slope, has_ceilings) if largest == 127 else Ending.ANY
    is_quick = ending != Ending.ANY

    # A curve takes real numbers, and the gain follows it. Otherwise the gain can come first.
    early_gain = np.ones_like(gain) if formula.curve else gain
    spare_bits = 31 - formula.largest_sum.bit_length()
    multiplier = scale * early_gain * (1 if is_quick else 2.0 ** (16 - spare_bits))
    peak = formula.reach * early_gain
    bits = np.minimum(_bits(multiplier, _LARGEST_GAIN), _bits(peak, _LARGEST_RESULT))
    bits = np.minimum(bits, _FINEST_CURVE) if formula.curve else bits

    channels = np.zeros(len(scale), CHANNEL)
    channels["multiplier"] = np.rint(multiplier * 2**bits)
    channels["bias"] = np.rint(bias * early_gain * 2**bits) + is_quick * (2**bits // 2)
    channels["shift"] = np.maximum(bits, 0)  # with fewer, all but the smallest sums are clipped
    arrays = {"channels": channels}
    if formula.residual:
        arrays["residual_gains"] = _whole(2 * formula.residual.peak * early_gain * 2**bits, "<i4")
    if has_ceilings:
        arrays["ceilings"] = _whole(ceilings, "<i2")
    if formula.curve:
        channels["segment_bits"] = np.maximum(bits - _SEGMENT_BITS, 1)
        arrays["curve"], arrays["gains"], channels["shift"] = _bent(formula.curve, gain, largest)
    elif is_leaky:
        arrays["gains"] = _whole(slope * 2**12, "<i2")
    high = min(largest, 2**15 - 1)  # floats heed only whether the lower limit is zero
    numbers = {"low": -high - 1 if slope.any() else 0, "high": high}
    numbers |= {
        "ending": ending,
        "spare_bits": spare_bits,
        "is_shared_by_channels": len(scale) == 1,
    }
    return Rescaling(arrays, numbers)


def curve_inputs() -> np.ndarray:
    return np.linspace(-CURVE_END, CURVE_END, SEGMENTS + 1)


def _ending(formula: Formula, slope: np.ndarray, has_ceilings: bool) -> Ending:
    """The quickest that gives int8 by this formula."""
    if formula.residual or formula.curve or formula.largest_sum > _LARGEST_QUICK_SUM:
        return Ending.ANY
    if not slope.any():
        return Ending.CAP if has_ceilings else Ending.RECTIFY
    if has_ceilings or abs(slope).max() > _STEEPEST_QUICK_SLOPE:
        return Ending.ANY
    return Ending.SATURATE if (slope == 1).all() else Ending.LEAK


def _bent(curve: Curve, gain: np.ndarray, largest: int) -> tuple[np.ndarray, ...]:
    """The PromCurve, and each channel's gain and shift.

    Its unit must reach the largest result. It is one of few, so that layers can share the curve.
    """
    reach = max(largest / gain.min() * curve.rises, CURVE_END)
    bits = max(_FINEST_CURVE - 4 * math.ceil(math.log(reach / CURVE_END, 16)), _SEGMENT_BITS)
    table = _whole([curve.rises, bits - _SEGMENT_BITS, *curve.knots * 2**bits], "<i4")
    gain = gain * 2.0 ** (16 - bits)
    shift = np.maximum(_bits(gain, _LARGEST_GAIN), 0)
    return table, _whole(np.minimum(gain * 2**shift, _LARGEST_GAIN), "<i2"), shift


def _bits(values: np.ndarray, limit: float) -> np.ndarray:
    """How often each can be doubled within the limit, up to 30 times."""
    return np.floor(np.log2(limit / np.maximum(abs(values), limit / 2**30)))


def _whole(values: Any, dtype: str) -> np.ndarray:
    return np.rint(values).astype(dtype)
