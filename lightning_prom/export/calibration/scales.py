"""Each value's fixed scale is set by the largest magnitude that any of the inputs gives it.

Clipping at a percentile would make the steps a little finer, but a signal that few inputs show may
be all that tells their class apart.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.export.calibration.inputs import MOST_INPUTS, Input
from lightning_prom.runtime.backend import Backend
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


def with_peaks(steps: Steps, inputs: Sequence[Input]) -> Steps:
    observer = Program(dict(_with_branches(steps)), [IMAGE], [], Backend(None, 1))
    found = [observer.peaks(input.read()) for input in inputs]

    def fixed(*values: Hashable) -> float:
        peak = np.max([each[value] for each in found for value in values])
        if not np.isfinite(peak):
            raise PROMError("The network gives a NaN or an infinity, so its training diverged.")
        return float(f"{np.clip(peak, *PEAK_RANGE):.5g}")

    peaks = {value: fixed(value) for value in (IMAGE, *steps.operations)}
    branches = {v: fixed(("branch", v), ("sum", v)) for v in peaks if ("branch", v) in found[0]}
    return replace(steps, peaks=peaks, branch_peaks=branches)


def _with_branches(steps: Steps) -> Iterator[tuple[Hashable, Kernel]]:
    """ONNX also rounds a layer's result before its residual, and before a leaky activation."""
    for value, op in steps.operations.items():
        if isinstance(op, Layer) and (op.other is not None or op.is_leaky):
            linear = replace(op, per_channel=op.per_channel.copy(), ceiling=np.inf)
            linear.slopes[:] = 1
            yield ("branch", value), replace(linear, other=None)
            yield ("sum", value), linear
        yield value, op
