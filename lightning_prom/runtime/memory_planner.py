"""How each value of a program is stored in C, and where."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lightning_prom.runtime import native
from lightning_prom.runtime.native import Storage
from lightning_prom.runtime.op_types import Kernel, Layer, Shape, as_map
from lightning_prom.runtime.ops import Gate

_RECENT = 4  # of the free slots, which are the likeliest to be in the cache


class MemoryPlanner:
    """All that holds for images of any size. `peaks` has the values whose scale is fixed."""

    def __init__(
        self,
        ops: Mapping[Any, Kernel],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        peaks: Mapping[Hashable, float],
    ) -> None:
        self.ops, self.inputs, self.peaks = ops, inputs, peaks
        self.numbers = {value: number for number, value in enumerate((*inputs, *ops))}
        self._outputs = set(outputs)
        self._readers: dict[Hashable, list[Kernel]] = defaultdict(list)
        for op in ops.values():
            for value in op.operands:
                self._readers[value].append(op)
        self._storage = dict.fromkeys(self.numbers, Storage.FLOATS)
        self._storage |= {value: Storage.IMAGE for value in inputs if self._stays_put(value)}
        self._storage |= {value: Storage.CODES for value in ops if self._hands_on_codes(value)}

    def placed(self, shapes: Mapping[Hashable, Shape]) -> tuple[list[native.Value], int]:
        """The values, and the bytes that they take. One that is no longer read makes room."""
        values = {
            value: native.Value(
                as_map(shapes[value]), self._storage[value], self.peaks.get(value, 0)
            )
            for value in self.numbers
        }
        needs = {value: native.library().prom_value_bytes(made) for value, made in values.items()}
        slots = {value: slot for slot, value in enumerate(self.inputs)}
        sizes, free = [needs[value] for value in self.inputs], list[int]()
        for result, op in self.ops.items():
            need, done = needs[result], [*self._last_read_by(op)]
            overwritten = [slots[v] for v in done if self._may_overwrite(result, v, shapes)]
            if overwritten:
                slot = overwritten[-1]
            elif free:
                slot = min(reversed(free[-_RECENT:]), key=lambda slot: abs(sizes[slot] - need))
                free[-_RECENT:] = [other for other in free[-_RECENT:] if other != slot]
            else:
                slot = len(sizes)
                sizes.append(0)
            slots[result], sizes[slot] = slot, max(sizes[slot], need)
            free += [slots[value] for value in done if slots[value] != slot]
        starts = np.cumsum([0, *sizes]).tolist()
        for value, made in values.items():
            made.place = starts[slots[value]]
        return list(values.values()), starts[-1]

    def _stays_put(self, value: Hashable) -> bool:
        return value not in self._outputs and all(
            isinstance(op, Layer) and op.rounds and op.groups == 1 and op.other != value
            for op in self._readers[value]
        )

    def _hands_on_codes(self, value: Hashable) -> bool:
        maker, readers = self.ops[value], self._readers[value]
        if value not in self.peaks or value in self._outputs:
            return False
        if isinstance(maker, Layer) and maker.activation is None:
            return all(op.rounds for op in readers)
        # The file format rounds a residual only if it is a layer's own result.
        is_only_rounded = all(op.rounds and op.other != value for op in readers)
        return isinstance(maker, Layer | Gate) and is_only_rounded

    def _last_read_by(self, op: Kernel) -> Iterator[Hashable]:
        for value in dict.fromkeys(op.operands):
            if self._readers[value][-1] is op and value not in self._outputs:
                yield value

    def _may_overwrite(
        self, result: Hashable, value: Hashable, shapes: Mapping[Hashable, Shape]
    ) -> bool:
        """The rule of PromOperation in engine.h."""
        op, is_alike = self.ops[result], self._storage[value] == self._storage[result]
        if not isinstance(op, Layer) or (value == op.other and not is_alike):
            return False
        if value != op.input:
            return True
        if self._storage[value] != Storage.FLOATS:
            return False
        if not 1 < op.groups == op.inputs == op.outputs:
            return True
        return is_alike and shapes[value] == shapes[result] and max(op.stride) == 1
