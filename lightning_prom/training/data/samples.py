"""A long list of photos with their labels."""

import os
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator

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
        self._distinct: list[Label] = []
        self._position_of: dict[Label, int] = {}
        for path, label in samples:
            self.append(path, label)

    def append(self, path: str, label: Label) -> None:
        if label not in self._position_of:
            self._position_of[label] = len(self._distinct)
            self._distinct.append(label)
        self._paths += os.fsencode(path)
        self._ends.append(len(self._paths))
        self._positions.append(self._position_of[label])

    def counts(self, classes: int) -> list[int]:
        """The number of photos that have each class."""
        counts = [0] * classes
        for position, photos in Counter(self._positions).items():
            label = self._distinct[position]
            for number in label if isinstance(label, tuple) else [label]:
                counts[number] += photos
        return counts

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: int) -> tuple[str, Label]:
        path = self._paths[self._ends[index] : self._ends[index + 1]]
        return os.fsdecode(bytes(path)), self._distinct[self._positions[index]]

    def __iter__(self) -> Iterator[tuple[str, Label]]:
        return map(self.__getitem__, range(len(self)))
