"""What a program looks like in C: its operations, how each value is stored, and where."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime import native
from lightning_prom.runtime.native import Kind, Storage, Weights
from lightning_prom.runtime.operations import (
    LONGEST_AXIS,
    Average,
    Convolution,
    Curve,
    MaxPool,
    Operation,
    Resize,
    Shape,
)
from lightning_prom.runtime.trits import Trits, pack_trits

_RECENT = 4  # of the free slots, which are the likeliest to be in the cache


class Arrays(NamedTuple):
    """A convolution's numbers, as PromConvolution takes them."""

    type: Weights
    weights: np.ndarray
    channels: np.ndarray


class Wiring:
    """All that holds for images of any size. `peaks` has the values whose scale is fixed."""

    def __init__(
        self,
        operations: Sequence[Operation],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        peaks: Mapping[Hashable, float],
    ) -> None:
        self.operations, self.inputs, self.peaks = operations, inputs, peaks
        results = (operation.result for operation in operations)
        self.numbers = {value: number for number, value in enumerate((*inputs, *results))}
        self.never_negative = never_negative(operations)
        self._outputs = set(outputs)
        self._readers: dict[Hashable, list[Operation]] = defaultdict(list)
        for operation in operations:
            for value in operation.operands:
                self._readers[value].append(operation)
        self._storage = dict.fromkeys(self.numbers, Storage.FLOATS)
        self._storage |= {value: Storage.IMAGE for value in inputs if self._stays_put(value)}
        self._storage |= {op.result: Storage.CODES for op in operations if self._hands_on_codes(op)}

    def in_c(self, operation: Operation, arrays: Arrays | None) -> native.Operation:
        """It points into the arrays, which a convolution needs."""
        if max(*operation.rows, *operation.columns) > LONGEST_AXIS:
            raise PROMError(
                f"The window or padding of layer '{operation.name}' is too large for the kernels. "
                "Run this network in PyTorch."
            )
        source = self.numbers[operation.source]
        residual = self.numbers.get(operation.residual, native.NONE)
        made = native.Operation(
            kind_of(operation), source, residual, operation.rows, operation.columns
        )
        if arrays and isinstance(operation, Convolution):
            made.convolution = native.Convolution(
                *(operation.inputs, operation.outputs, operation.groups, arrays.type),
                *(arrays.weights.ctypes.data, arrays.channels.ctypes.data),
                *(operation.ceiling, operation.source in self.never_negative),
            )
        return made

    def placed(self, shapes: Mapping[Hashable, Shape]) -> tuple[list[native.Value], int]:
        """The values, and the bytes that they take. One that is no longer read makes room."""
        values = {
            value: native.Value(shapes[value], self._storage[value], self.peaks.get(value, 0))
            for value in self.numbers
        }
        needs = {value: native.library().prom_value_bytes(made) for value, made in values.items()}
        slots = {value: slot for slot, value in enumerate(self.inputs)}
        sizes, free = [needs[value] for value in self.inputs], list[int]()
        for operation in self.operations:
            need, done = needs[operation.result], [*self._last_read_by(operation)]
            overwritten = [slots[v] for v in done if self._may_overwrite(operation, v, shapes)]
            if overwritten:
                slot = overwritten[-1]
            elif free:
                slot = min(reversed(free[-_RECENT:]), key=lambda slot: abs(sizes[slot] - need))
                free[-_RECENT:] = [other for other in free[-_RECENT:] if other != slot]
            else:
                slot = len(sizes)
                sizes.append(0)
            slots[operation.result], sizes[slot] = slot, max(sizes[slot], need)
            free += [slots[value] for value in done if slots[value] != slot]
        starts = np.cumsum([0, *sizes]).tolist()
        for value, made in values.items():
            made.place = starts[slots[value]]
        return list(values.values()), starts[-1]

    def _stays_put(self, value: Hashable) -> bool:
        return value not in self._outputs and all(
            rounds(reader) and reader.groups == 1 and reader.residual != value  # type: ignore[attr-defined]
            for reader in self._readers[value]
        )

    def _hands_on_codes(self, operation: Operation) -> bool:
        value = operation.result
        is_fixed = isinstance(operation, Convolution) and value in self.peaks
        return is_fixed and value not in self._outputs and all(map(rounds, self._readers[value]))

    def _last_read_by(self, operation: Operation) -> Iterator[Hashable]:
        for value in dict.fromkeys(operation.operands):
            if self._readers[value][-1] is operation and value not in self._outputs:
                yield value

    def _may_overwrite(
        self, operation: Operation, value: Hashable, shapes: Mapping[Hashable, Shape]
    ) -> bool:
        """The rule of PromOperation in engine.h."""
        if not isinstance(operation, Convolution):
            return False
        is_alike = self._storage[value] == self._storage[operation.result]
        if value == operation.residual and not is_alike:
            return False
        if value != operation.source:
            return True
        if self._storage[value] != Storage.FLOATS:
            return False
        if not 1 < operation.groups == operation.inputs == operation.outputs:
            return True
        is_as_large = shapes[value] == shapes[operation.result]
        return is_alike and is_as_large and operation.rows.stride == operation.columns.stride == 1


def rounds(operation: Operation) -> bool:
    return isinstance(operation, Convolution) and not operation.is_float


def never_negative(operations: Sequence[Operation]) -> set[Hashable]:
    values: set[Hashable] = set()
    for operation in operations:
        is_rectified = isinstance(operation, Convolution) and np.max(operation.slope) <= 0
        is_pooled = isinstance(operation, MaxPool | Average) and operation.source in values
        if is_rectified or is_pooled:
            values.add(operation.result)
    return values


def arrays_of(operation: Operation) -> Arrays | None:
    if not isinstance(operation, Convolution):
        return None
    weights, channels = operation.weights, operation.per_channel()
    if isinstance(weights, Trits):
        return Arrays(Weights.TERNARY, weights.packed, channels)
    weights = np.ascontiguousarray(weights, np.float32 if operation.is_float else np.int8)
    if operation.is_float:
        return Arrays(Weights.FLOAT, weights, channels)
    if weights.min() >= -1 and weights.max() <= 1:
        return Arrays(Weights.TERNARY, pack_trits(weights), channels)
    return Arrays(Weights.INT8, weights, channels)


def kind_of(operation: Operation) -> Kind:
    if isinstance(operation, Convolution):
        return Kind.CONVOLVE
    if isinstance(operation, Curve):
        return Kind[operation.function.upper()]
    if isinstance(operation, Resize):
        return Kind[operation.mode.upper()]
    if isinstance(operation, MaxPool):
        return Kind.MAX_POOL
    return Kind[type(operation).__name__.upper()]
