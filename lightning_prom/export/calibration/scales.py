"""Each value's fixed scale is set by the largest magnitude that any of the inputs gives it.

Clipping at a percentile would make the steps a little finer, but a signal that few inputs show may
be all that tells their class apart.
"""

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.export.calibration.inputs import MOST_INPUTS, Input
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.operations import Convolution, Operation, Shape, shapes_of
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.steps import IMAGE, PEAK_RANGE, Steps

_WORK = 3 * 10**11  # multiply-adds over all inputs, which take a few seconds
_USUAL_INPUTS = 400  # even for a network that takes longer


def affordable(steps: Steps, shape: Shape) -> int:
    """How many inputs to draw. More of them are likelier to show what is rare."""
    shapes = shapes_of(steps.operations, {IMAGE: shape})
    work = sum(op.fan_in * math.prod(shapes[op.result]) for op in steps.operations)
    return min(max(_WORK // (work + 1), _USUAL_INPUTS), MOST_INPUTS)


def with_peaks(program: dict[str, Any], steps: Steps, inputs: Sequence[Input]) -> dict[str, Any]:
    """A file's program with fixed scales. `steps` are that program, as the runtime reads it."""
    observer = Program([*_with_branches(steps.operations)], [IMAGE], [], Backend(None, 1))
    found = [observer.peaks(input.read()) for input in inputs]

    def fixed(*values: Hashable) -> float:
        peak = np.max([each[value] for each in found for value in values])
        if not np.isfinite(peak):
            raise PROMError("The network gives a NaN or an infinity, so its training diverged.")
        return float(f"{np.clip(peak, *PEAK_RANGE):.5g}")

    program = copy.deepcopy(program) | {"peak": fixed(IMAGE)}
    for number, step in enumerate(program["steps"], 1):
        if number in found[0]:
            step["peak"] = fixed(number)
        if ("branch", number) in found[0]:
            step["branch_peak"] = fixed(("branch", number), ("sum", number))
    return program


def _with_branches(operations: Sequence[Operation]) -> Iterator[Operation]:
    """ONNX also rounds a layer's result before its residual, and before a leaky activation."""
    for operation in operations:
        if isinstance(operation, Convolution) and (
            operation.residual is not None or operation.is_leaky
        ):
            linear = replace(operation, slope=1, ceiling=np.inf)
            yield replace(linear, result=("branch", operation.result), residual=None)
            yield replace(linear, result=("sum", operation.result))
        yield operation
