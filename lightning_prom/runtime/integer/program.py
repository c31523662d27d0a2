"""A network with fixed scales, as the constants and the structures of csrc/integer.h."""

import ctypes
import math
from collections.abc import Hashable, Iterator, Mapping

from lightning_prom.runtime import native
from lightning_prom.runtime.integer import structures
from lightning_prom.runtime.integer.graph import Map, Step, Table, table_of
from lightning_prom.runtime.integer.kernels import from_pixels
from lightning_prom.runtime.integer.lowering import Lowering
from lightning_prom.runtime.integer.rescaling import rescaling_of
from lightning_prom.runtime.integer.schedule import schedule
from lightning_prom.runtime.native import array_of
from lightning_prom.runtime.op_types import Shape, as_map
from lightning_prom.runtime.preprocessing import Preprocessing
from lightning_prom.runtime.steps import IMAGE, Steps


def fits_integer_engine(steps: Steps, shapes: Mapping[Hashable, Shape]) -> bool:
    """Every scale must be fixed, each row's number fit in a task, and each place in 31 bits."""
    tallest = max(as_map(shape)[1] for shape in shapes.values())
    is_small = tallest <= structures.LARGEST_INDEX and sum(map(math.prod, shapes.values())) < 2**27
    return is_small and steps.peaks.keys() >= {IMAGE, *steps.fused}


class IntegerProgram:
    """For inputs of one shape, and for CPUs with Arm's DSP extension or for those without.

    With `photos`, it also takes a picture's bytes.

    Attributes:
        outputs: The number of the map of each of the steps' `sources`.
        arena_bytes: All the RAM that a run takes, but for the stack.
    """

    def __init__(
        self, steps: Steps, shape: Shape, photos: Preprocessing | None = None, has_dsp: bool = True
    ) -> None:
        lowered = Lowering(steps, steps.shapes(shape), photos is not None, has_dsp)
        self._schedule = schedule(lowered.steps, [lowered.maps[v] for v in steps.sources])
        self.arena_bytes = self._schedule.arena_bytes
        self.float_programs = lowered.float_programs

        maps = [lowered.input, *(step.target for step in lowered.steps)]
        self._numbers = {map: number for number, map in enumerate(maps)}
        self.outputs = {value: self._numbers[lowered.maps[value]] for value in steps.sources}
        self._tables: dict[Hashable, tuple[int, Table]] = {}  # each with its place
        self._table_bytes = 0
        pixel_steps = [from_pixels(maps[1], lowered.input, photos)] if photos else []
        self.pixel_step = len(lowered.steps) if photos else native.NONE
        self.maps = array_of(structures.Map, map(self._map_in_c, maps))
        self.steps = array_of(structures.Step, map(self._step_in_c, lowered.steps + pixel_steps))
        self.tasks = array_of(structures.Task, self._schedule.tasks)

    @property
    def constant_bytes(self) -> int:
        """The flash that all but the code takes."""
        records = sum(map(ctypes.sizeof, (self.maps, self.steps, self.tasks)))
        return self._table_bytes + records + sum(p.constant_bytes for p in self.float_programs)

    def tables(self) -> Iterator[bytes]:
        """One after another, they are the program's constants."""
        for _, table in self._tables.values():
            yield table.make().tobytes() + bytes(-table.size % 4)

    def _map_in_c(self, map: Map) -> structures.Map:
        rows, place = self._schedule.rows.get(map), self._schedule.places.get(map, native.NONE)
        return structures.Map(map.shape, map.type, rows or map.height, place, map.scale)

    def _step_in_c(self, step: Step) -> structures.Step:
        source, other, *_ = *(self._numbers[map] for map, *_ in step.readings), native.NONE
        return structures.Step(
            *(step.kind, source, other, self._numbers[step.target], *step.windows),
            self._place(step, step.table) if step.table else native.NONE,
            self._schedule.scratch[step.target],
            *(step.band, step.chunk, step.groups, step.tile, step.terms, step.trits),
            self._rescaling_in_c(step),
        )

    def _rescaling_in_c(self, step: Step) -> structures.Rescaling:
        result = structures.Rescaling(*5 * [native.NONE])
        if step.formula:
            arrays, numbers = rescaling_of(step.formula, step.target.scale, step.target.largest)
            places = {name: self._place(a.tobytes(), table_of(a)) for name, a in arrays.items()}
            for name, number in (places | numbers).items():
                setattr(result, name, number)
        return result

    def _place(self, key: Hashable, table: Table) -> int:
        """Tables with the same key are stored once."""
        if key not in self._tables:
            self._tables[key] = self._table_bytes, table
            self._table_bytes += table.size + -table.size % 4
        return self._tables[key][0]
