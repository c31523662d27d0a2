"""A long list of photos with their labels."""

import itertools
import os
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from lightning_prom.training.data.identity import content_id

Label = int | tuple[int, ...]
"""The number of a photo's class, or of each of its classes where photos can have several."""


class Samples:
    """Paths and labels in flat buffers.

    Forked workers share these. A list of strings they would copy, by counting references.
    """

    def __init__(self, samples: Iterable[tuple[str, Label]] = ()) -> None:
        self._paths = bytearray()
        self._ends = array("q", [0])
        self._positions = array("i")  # of each photo's label among the distinct ones
        position_of: dict[Label, int] = {}
        for path, label in samples:
            self._paths += os.fsencode(path)
            self._ends.append(len(self._paths))
            self._positions.append(position_of.setdefault(label, len(position_of)))
        self._distinct = list(position_of)

    @cached_property
    def content_ids(self) -> Sequence[int]:
        """The first use opens every file."""
        return array("Q", (content_id(path) for path, _ in self))

    def labels(self) -> Iterator[Label]:
        return map(self._distinct.__getitem__, self._positions)

    def where(self, chosen: Iterable[bool]) -> "Samples":
        chosen = list(chosen)
        subset = Samples(map(self.__getitem__, itertools.compress(range(len(self)), chosen)))
        subset.content_ids = array("Q", itertools.compress(self.content_ids, chosen))
        return subset

    def counts(self, classes: int) -> list[int]:
        """The number of photos that have each class."""
        counts = [0] * classes
        for label, photos in Counter(self.labels()).items():
            for number in label if isinstance(label, tuple) else [label]:
                counts[number] += photos
        return counts

    def __eq__(self, other: object) -> bool:
        buffers = ("_paths", "_ends", "_positions", "_distinct")
        return all(getattr(self, name) == getattr(other, name, None) for name in buffers)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: int) -> tuple[str, Label]:
        path = self._paths[self._ends[index] : self._ends[index + 1]]
        return os.fsdecode(bytes(path)), self._distinct[self._positions[index]]

    def __iter__(self) -> Iterator[tuple[str, Label]]:
        return map(self.__getitem__, range(len(self)))
