"""Orders the rows that the steps compute, and places their maps, so that they take little RAM.

The steps are cut into stages. Within a stage, a row is computed only when a later step needs it, so
a map that no other stage reads keeps only a few rows: an expansion runs row by row into its
depthwise layer and its projection. No row is computed twice. The cuts are those with which the
largest stage is smallest.
"""

import heapq
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lightning_prom.runtime.integer.graph import Map, Reading, Step
from lightning_prom.runtime.native import ALIGNMENT

_LONGEST_STAGE = 16  # steps


class Schedule(NamedTuple):
    tasks: list[tuple[int, int]]  # a step's number, and the first row of its band
    rows: dict[Map, int]  # that each map holds
    places: dict[Map, int]
    scratch: dict[Map, int]  # the place of the scratch space with which each map is written
    arena_bytes: int


@dataclass(eq=False)
class _Block:
    """Memory that is in use from one step up to another."""

    maps: list[Map]  # that it holds, or whose scratch space it is
    size: int
    start: int
    end: int


def schedule(steps: Sequence[Step], outputs: Collection[Map]) -> Schedule:
    """A map that no step writes is the caller's."""
    last_use = {step.target: number for number, step in enumerate(steps)}
    for number, step in enumerate(steps):
        last_use |= {map: number for map, *_ in step.readings if map in last_use}
    last_use |= dict.fromkeys(outputs, len(steps))

    cuts = _best_cuts(steps, last_use)
    tasks, rows, blocks, scratch = [], dict[Map, int](), [], []
    for start, end in itertools.pairwise(cuts):
        stage = _Stage(steps[start:end], end, last_use)
        tasks += [(start + number, row) for number, row in stage.tasks]
        rows |= stage.rows
        scratch.append(_Block([*stage.rows], stage.scratch_bytes, start, end))
        blocks += [
            _Block([map], map.bytes_for(count), start, max(end, last_use[map] + 1))
            for map, count in stage.rows.items()
        ]
    places, arena_bytes = _placed([*blocks, *scratch])
    by_map = (
        {map: places[block] for block in some for map in block.maps} for some in (blocks, scratch)
    )
    return Schedule(tasks, rows, next(by_map), next(by_map), arena_bytes)


class _Stage:
    """A dry run of some steps, which ends before the step with the number `end`."""

    def __init__(self, steps: Sequence[Step], end: int, last_use: Mapping[Map, int]) -> None:
        self.steps = steps
        self.scratch_bytes = max(step.scratch_bytes for step in steps)
        self.tasks: list[tuple[int, int]] = []
        self._writer = {step.target: number for number, step in enumerate(steps)}
        self._done = dict.fromkeys(self._writer, 0)  # rows
        self._held = dict.fromkeys(self._writer, 1)  # the most rows that were in use at once
        self._readers: dict[Map, list[tuple[Map, Reading]]] = {map: [] for map in self._writer}
        for step in steps:
            for reading in step.readings:
                self._readers.get(reading.map, []).append((step.target, reading))

        kept = [m for m in self._writer if last_use[m] >= end or not self._readers[m]]
        for map in reversed(kept):
            self._compute(map, map.height)
        self.rows = {
            map: map.height if map in kept else min(held + -held % map.band, map.height)
            for map, held in self._held.items()
        }

    def _compute(self, map: Map, rows: int) -> None:
        step = self.steps[number := self._writer[map]]
        while (first := self._done[map]) < rows:
            end = min(first + step.band, map.height)
            for source, _, ends in step.readings:
                if source in self._writer:
                    self._compute(source, ends[end - 1])
            self.tasks.append((number, first))
            self._done[map] = end
            for reader, reading in self._readers[map]:
                if (next_row := self._done[reader]) < reader.height:
                    self._held[map] = max(self._held[map], end - reading.starts[next_row])


def _best_cuts(steps: Sequence[Step], last_use: Mapping[Map, int]) -> list[int]:
    """Dijkstra's search, in which a path costs as much as its largest stage.

    The maps that cross a cut are a lower bound, so most stages never need their dry run.
    """
    crossing = [0] * (len(steps) + 1)
    for number, step in enumerate(steps):
        for cut in range(number + 1, last_use[step.target] + 1):
            crossing[cut] += step.target.bytes_for(step.target.height)

    cuts_to: dict[int, list[int]] = {}
    queue = [(0, 0, False, list[int]())]  # bytes, minus the end, whether a bound, earlier cuts
    while len(steps) not in cuts_to:
        size, minus_end, is_bound, cuts = heapq.heappop(queue)
        if (end := -minus_end) in cuts_to:
            continue
        if is_bound:
            stage = _Stage(steps[cuts[-1] : end], end, last_use)
            own = stage.scratch_bytes + sum(m.bytes_for(rows) for m, rows in stage.rows.items())
            heapq.heappush(queue, (max(size, crossing[cuts[-1]] + own), -end, False, cuts))
            continue
        cuts_to[end] = [*cuts, end]
        for later in range(end + 1, min(end + _LONGEST_STAGE, len(steps)) + 1):
            heapq.heappush(queue, (max(size, crossing[later]), -later, True, cuts_to[end]))
    return cuts_to[len(steps)]


def _placed(blocks: Sequence[_Block]) -> tuple[dict[_Block, int], int]:
    """From the largest down, each block takes the lowest place that is free while it is in use."""
    taken: list[tuple[int, int, _Block]] = []  # from one place up to another
    for block in sorted(blocks, key=lambda block: -block.size):
        place, size = 0, block.size + -block.size % ALIGNMENT
        rivals = (t[:2] for t in taken if t[2].start < block.end and block.start < t[2].end)
        for first, end in sorted(rivals):
            if place + size <= first:
                break
            place = max(place, end)
        taken.append((place, place + size, block))
    return {block: place for place, _, block in taken}, max(end for _, end, _ in taken)
