"""From a network's operators to the steps of an integer program.

A value is stored as int8 if only quantized layers read it, or operators that pass it on to those,
such as a concatenation. Any other is int16, with room for four times its calibrated peak. Most
outputs are floats.

What has no integer kernel runs in the float engine. So does what works on a raw array before its
first quantized layer, since a sensor's channels may differ too much to share one scale.
"""

import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from lightning_prom.runtime import ops
from lightning_prom.runtime.fields import IMAGE
from lightning_prom.runtime.integer import kernels
from lightning_prom.runtime.integer.floats import FloatProgram
from lightning_prom.runtime.integer.graph import Map, Step, Table, table_of, whole
from lightning_prom.runtime.integer.structures import Kind, MapType
from lightning_prom.runtime.op_types import Kernel, Shape, as_map
from lightning_prom.runtime.steps import Steps

_INT16_PEAK = 2**13
_FINEST_UNIT = 2.0**-24  # that a curve can give
_FLOAT_STEPS = 2**28  # up to an output's reach. With more, a multiplier might not fit in 16 bits
_ADDRESS_BYTES = 8
_MOST_UNEVEN = 16  # of an output's channels in int16

# Their results hold their operands' numbers, or sums of a few.
_PASSING_ON = (
    *(ops.Concatenate, ops.Select, ops.Regroup, ops.Pad, ops.Fit, ops.Resize),
    *(ops.MaxPool, ops.Add),
)
_MOST_NARROWING = 4  # a result with a much smaller peak would be left with too few codes


class Lowering:
    """For an input of one size. With `takes_pixels`, step 0 is all that reads it.

    Attributes:
        input: The caller's floats.
        steps: In an order in which they can run.
        maps: Where each value is.
    """

    def __init__(
        self, steps: Steps, shapes: Mapping[Any, Shape], takes_pixels: bool, has_dsp: bool
    ) -> None:
        operators, outputs = steps.fused, steps.sources
        self._ops: Mapping[Any, Kernel] = operators
        self._outputs, self._peaks, self._has_dsp = outputs, steps.peaks, has_dsp
        self._shapes = {value: as_map(shape) for value, shape in shapes.items()}
        self._readers: dict[Hashable, list[Hashable]] = {value: [] for value in shapes}
        for value, op in operators.items():
            for operand in op.operands:
                self._readers[operand].append(value)
        self._as_int8: set[Hashable] = set()
        for value in reversed([IMAGE, *operators]):
            if value not in outputs and all(
                self._takes_int8(r, value) for r in self._readers[value]
            ):
                self._as_int8.add(value)

        self.input = Map(self._shapes[IMAGE], MapType.FLOAT)
        self.steps: list[Step] = []
        self.maps: dict[Hashable, Map] = {IMAGE: self.input}
        self.float_programs: list[FloatProgram] = []
        self._copies: dict[tuple[Hashable, MapType], Map] = {}
        if takes_pixels:
            self.maps[IMAGE] = self._integers(IMAGE)
        in_floats = self._in_floats(raw=set() if takes_pixels else {IMAGE})
        for is_float, values in itertools.groupby(operators, in_floats.__contains__):
            if is_float:
                self._add_float_program([*values])
            else:
                for value in values:
                    self._add_operator(value)

    def _has_kernel(self, value: Hashable) -> bool:
        op = self._ops[value]
        return kernels.has_integer_kernel(op, self._shapes[op.input], self._shapes[value])

    def _takes_int8(self, reader: Hashable, value: Hashable) -> bool:
        op = self._ops[reader]
        if op.rounds or value not in _operands_read(op):
            return True
        is_as_large = self._peaks[reader] * _MOST_NARROWING >= self._peaks[value]
        return self._passes_on_int8(reader) and is_as_large

    def _passes_on_int8(self, value: Hashable) -> bool:
        is_int8 = value in self._as_int8 and self._has_kernel(value)
        return is_int8 and isinstance(self._ops[value], _PASSING_ON)

    def _rounds_floats(self, value: Hashable) -> bool:
        """Whether the step that rounds its operand's floats can do its work too."""
        op = self._ops[value]
        is_plain = isinstance(op, ops.Identity) and not (op.is_leaky or op.activation)
        return is_plain and op.other is None and value in self._as_int8

    def _in_floats(self, raw: set[Hashable]) -> set[Hashable]:
        for value, op in self._ops.items():
            is_rounded = op.rounds or self._passes_on_int8(value) or self._rounds_floats(value)
            if not is_rounded and not raw.isdisjoint(_operands_read(op)):
                raw.add(value)
        return raw | {value for value in self._ops if not self._has_kernel(value)}

    def _add_operator(self, value: Hashable) -> None:
        op, target = self._ops[value], self._new_map(value, self._type_of(value))
        self.maps[value] = target
        if self.maps[op.input].type == MapType.FLOAT and self._rounds_floats(value):
            assert isinstance(op, ops.Identity)
            self._add(kernels.from_floats(target, self.maps[op.input], op))
            return
        source = self._stored_as(op.input, MapType.INT8) if op.rounds else self._integers(op.input)
        operands = [source, *map(self._integers, _operands_read(op)[1:])]
        if isinstance(op, ops.Arithmetic):
            operands = [self._repeated(operand, target.shape) for operand in operands]
        if isinstance(op, ops.Average) and self._readers[op.input] == [value]:
            operands = [self._means_of_rows(source)]
        step = kernels.step_for(op, target, operands, self._has_dsp)
        if value in self._outputs and not self._readers[value]:
            _keep_digits(step)
        self._add(step)

    def _add_float_program(self, values: list[Hashable]) -> None:
        inside = set(values)
        outputs = [
            v for v in values if v in self._outputs or not inside.issuperset(self._readers[v])
        ]
        part = FloatProgram(
            {value: self._ops[value] for value in values}, outputs, self._shapes, {}
        )
        number = len(self.float_programs)
        self.float_programs.append(part)

        workspace = Map((part.workspace_bytes(), 1, 1), MapType.INT8)
        inputs = [whole(self._stored_as(value, MapType.FLOAT), workspace) for value in part.inputs]
        table = _int32(number, *(self._number_of(reading.map) for reading in inputs))
        addresses = _ADDRESS_BYTES * len(inputs)
        self._add(Step(Kind.RUN_FLOATS, workspace, inputs, table=table, scratch_bytes=addresses))
        for value in outputs:
            target, table = self._new_map(value, MapType.FLOAT), _int32(number, part.numbers[value])
            self.maps[value] = self._add(_at_once(Kind.READ_FLOATS, target, workspace, table))

    def _number_of(self, map: Map) -> int:
        """The input is the map 0, and the step n writes the map n + 1."""
        return [self.input, *(step.target for step in self.steps)].index(map)

    def _type_of(self, value: Hashable) -> MapType:
        return MapType.INT8 if value in self._as_int8 else MapType.INT16

    def _new_map(self, value: Hashable, type: MapType) -> Map:
        peak = self._peaks[value]
        scale = peak / 127 if type == MapType.INT8 else max(peak / _INT16_PEAK, _FINEST_UNIT)
        return Map(self._shapes[value], type, scale)

    def _integers(self, value: Hashable) -> Map:
        own = self.maps[value]
        return self._stored_as(value, self._type_of(value)) if own.type == MapType.FLOAT else own

    def _stored_as(self, value: Hashable, type: MapType) -> Map:
        if (own := self.maps[value]).type == type:
            return own
        if (value, type) not in self._copies:
            target = self._copies[value, type] = self._new_map(value, type)
            if type == MapType.FLOAT:
                self._add(_at_once(Kind.TO_FLOATS, target, own))
            elif own.type == MapType.FLOAT:
                self._add(kernels.from_floats(target, own))
            else:
                self._add(kernels.copy(target, own))
        return self._copies[value, type]

    def _repeated(self, source: Map, shape: Shape) -> Map:
        if source.shape == shape:
            return source
        target = Map(shape, source.type, source.scale)
        return self._add(kernels.resample(ops.Nearest(input=0, other=1), target, source))

    def _means_of_rows(self, source: Map) -> Map:
        """So that a map that is only averaged need never exist as a whole."""
        channels, height, width = source.shape
        if 1 in (height, width):
            return source
        target = Map((channels, height, 1), source.type, source.scale)
        pool = ops.AveragePool(input=0, size=(1, width))
        return self._add(kernels.step_for(pool, target, [source], self._has_dsp))

    def _add(self, step: Step) -> Map:
        self.steps.append(step)
        return step.target


def _keep_digits(step: Step) -> None:
    """Makes an output floats, unless it is a map whose channels int16 can hold under one scale."""
    formula, target = step.formula, step.target
    assert formula
    if formula.curve or formula.ceiling < math.inf:
        return
    spreads = formula.spread * formula.factor
    is_uneven = np.max(spreads) > _MOST_UNEVEN * np.min(spreads)
    is_offset = np.any(abs(formula.bias) > formula.spread / 4)  # few sums come near their spread
    if is_uneven or is_offset or target.shape[1:] == (1, 1):
        target.type = MapType.FLOAT
        target.scale = max(np.max(formula.reach * formula.factor), _FINEST_UNIT) / _FLOAT_STEPS


def _operands_read(op: Kernel) -> list[int]:
    """Some operators take only their second operand's size."""
    return [op.input] if isinstance(op, ops.Resize | ops.Fit) else op.operands


def _at_once(kind: Kind, target: Map, source: Map, table: Table | None = None) -> Step:
    return Step(kind, target, [whole(source, target)], table=table, band=target.height)


def _int32(*numbers: int) -> Table:
    return table_of(np.array(numbers, "<i4"))
