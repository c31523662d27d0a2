"""Measures the largest magnitude that each input gives each value, and fixes the scales from those.

Each value gets its whole range. Clipping rare peaks would make the steps finer, but a signal that
few inputs show may be all that tells their class apart.
"""

import heapq
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.export.calibration.inputs import FEWEST_INPUTS, MOST_INPUTS, Peaks
from lightning_prom.export.calibration.probes import probes
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.input_range import InputRange
from lightning_prom.runtime.op_types import Kernel, Layer, Shape
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.steps import IMAGE, PEAK_RANGE, Steps

_WORK = 3 * 10**11  # multiply-adds over all inputs, which take a few seconds
_USUAL_INPUTS = 400  # even for a network that takes longer


def affordable(steps: Steps, shape: Shape) -> int:
    """How many inputs to draw. More of them are likelier to show what is rare."""
    shapes = steps.shapes(shape)
    work = sum(op.fan_in * math.prod(shapes[value]) for value, op in steps.operations.items())
    return min(max(_WORK // (work + 1), _USUAL_INPUTS), MOST_INPUTS)


def peak_meter(steps: Steps) -> Callable[[np.ndarray], Peaks]:
    return Program(dict(_with_branches(steps)), [IMAGE], [], Backend(None, 1), fuses=False).peaks


def with_scales(steps: Steps, found: Sequence[Peaks]) -> Steps:
    def largest(*values: Hashable) -> float:
        peaks = [each[value] for each in found for value in values]
        if not np.isfinite(peaks).all():
            raise PROMError("The network gives a NaN or an infinity, so its training diverged.")
        return float(f"{np.clip(max(peaks), *PEAK_RANGE):.5g}")

    peaks = {value: largest(value) for value in (IMAGE, *steps.operations)}
    branched = (value for value in peaks if ("branch", value) in found[0])
    branches = {value: largest(("branch", value), ("sum", value)) for value in branched}
    return replace(steps, peaks=peaks, branch_peaks=branches)


def probes_within(steps: Steps, shape: Shape, seen: InputRange | None) -> list[np.ndarray]:
    """The probes that the fixed scales clip least, since C and ONNX clip differently."""
    measure, peak = peak_meter(steps), steps.peaks[IMAGE]

    def excess(image: np.ndarray) -> float:
        found = measure(image)
        return max(1, *(found[value] / fixed for value, fixed in steps.peaks.items()))

    whole = np.array(seen or [(-peak, peak)])
    middles, halves = whole.mean(1, keepdims=True), np.diff(whole) / 2
    ranges = middles + halves * np.array([(-1 / 2, 1 / 2), (0, 1 / 2), (-1 / 8, 1 / 8)])[:, None]
    images = (image for ends in ranges for image in probes(shape, ends))
    return heapq.nsmallest(FEWEST_INPUTS, images, excess)


def _with_branches(steps: Steps) -> Iterator[tuple[Hashable, Kernel]]:
    """ONNX also rounds a layer's result before its residual, and before a leaky activation."""
    for value, op in steps.operations.items():
        if isinstance(op, Layer) and (op.other is not None or op.is_leaky):
            linear = replace(op, per_channel=op.per_channel.copy(), ceiling=np.inf)
            linear.slopes[:] = 1
            yield ("branch", value), replace(linear, other=None)
            yield ("sum", value), linear
        elif isinstance(both := steps.fused.get(value), Layer) and both.is_leaky:
            linear = replace(both, per_channel=both.per_channel.copy(), ceiling=np.inf)
            linear.slopes[:] = 1  # and it keeps its factors, which static.py puts before the slope
            yield from ((("branch", value), linear), (("sum", value), linear))
        yield value, op
