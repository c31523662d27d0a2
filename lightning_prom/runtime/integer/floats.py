"""What an integer program asks of the float engine: on the device, and while it is planned."""

import ctypes
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_prom.runtime import native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.integer.rescaling import CURVE_END, Curve, curve_inputs
from lightning_prom.runtime.memory_planner import MemoryPlanner
from lightning_prom.runtime.op_types import Activation, Kernel, Shape
from lightning_prom.runtime.program import Program, in_c

WHOLE_SHARE = 256  # of a pixel, in a map that is resampled


class FloatProgram:
    """Operators as the float engine runs them in a C folder, with their weights still packed."""

    def __init__(
        self,
        ops: Mapping[Any, Kernel],
        outputs: Sequence[Hashable],
        shapes: Mapping[Any, Shape],
        peaks: Mapping[Any, float],
    ) -> None:
        operands = dict.fromkeys(value for op in ops.values() for value in op.operands)
        self.inputs = [value for value in operands if value not in ops]
        planner = MemoryPlanner(ops, self.inputs, outputs, peaks)
        self.numbers = planner.numbers
        self.operations, self.arrays = in_c(ops, self.numbers)
        values, self.value_bytes = planner.placed(shapes)
        self.values = native.array_of(native.Value, values)

    @property
    def constant_bytes(self) -> int:
        records = ctypes.sizeof(self.operations) + ctypes.sizeof(self.values)
        return records + sum(array.nbytes for array in self.arrays.values())

    def in_c(self, kernels: int | None = None) -> native.Program:
        count = len(self.operations)
        arrays = self.operations, (ctypes.c_void_p * count)(), self.values
        return native.Program(kernels, len(self.inputs), count, *arrays, self.value_bytes)

    def workspace_bytes(self, on_x86: bool = False) -> int:
        """Enough for any kernels on x86, or for any on other CPUs."""
        library = native.library()
        return library.prom_workspace_bytes(self.in_c(library.prom_hungriest(on_x86)), 1)


def curve_of(activation: Activation) -> Curve:
    inputs = np.append(curve_inputs(), 2 * CURVE_END).reshape(1, 1, -1)
    *knots, further = _result(replace(activation, flatten=False), inputs).ravel()
    return Curve(np.array(knots), rises=bool(further - knots[-1] > 1))


def samples_of(op: Kernel, source: Shape, target: Shape) -> tuple[np.ndarray, np.ndarray]:
    """A Between of csrc/integer/rows.h for each row, and for each column, of a resize or a pad.

    Run on a map that holds each pixel's position, the operator shows where it reads.
    """
    sides = source[1:]
    positions = _result(op, np.indices(sides) + 1, like=np.zeros((2, *target[1:])))
    found = []
    for position, length in zip((positions[0].max(1), positions[1].max(0)), sides, strict=True):
        is_inside = position > 0  # since padding is zero
        steps = np.rint((np.maximum(position, 1) - 1) * WHOLE_SHARE).astype(int)
        first, share = np.divmod(steps, WHOLE_SHARE)
        second = np.minimum(first + (share > 0), length - 1)
        found.append(np.stack([first, second, (WHOLE_SHARE - share) * is_inside, share], axis=1))
    return found[0], found[1]


def _result(op: Kernel, image: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    operands = [image] if op.other is None or like is None else [image, like]
    op = replace(op, input=0, other=None if op.other is None else 1)
    program = Program({"result": op}, range(len(operands)), ["result"], Backend(None, 1))
    return program(*(operand[None] for operand in operands))[0][0].astype(np.float64)
