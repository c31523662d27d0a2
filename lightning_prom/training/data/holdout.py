"""Which images of a folder without a validation split are held out, in a way that can be stored.

An image's rank is a hash of its name, and a class holds out the ranks below its cut. Once the cuts
are stored, adding or removing images moves no other image to the other side.
"""

import contextlib
import hashlib
import os
import random
import unicodedata
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lightning_prom.errors import PROMError
from lightning_prom.training.data.samples import Samples

Marks = list[list[int]]
"""Checksums of the name and of the content of a few images, by which they are known again."""

_MARKS = 16
_MARKED_BYTES = 1 << 16


@dataclass
class Holdout:
    """`cuts` and `sizes` are keyed by a hash of the class's name, so that they reveal none."""

    fraction: float
    seed: int
    cuts: dict[str, int] = field(default_factory=dict)
    sizes: dict[str, int] | None = None  # only for version 0.1.0, which chose by position

    def choose(self, label: str, names: Sequence[str]) -> set[int]:
        """The positions of a class's held-out images. `names` are the paths below its folder."""
        if self.fraction in (0, 1):
            return set(range(len(names) if self.fraction else 0))
        size = min(max(round(len(names) * self.fraction), 1), len(names) - 1)  # some on each side
        key = f"{_rank(label):x}"
        if self.sizes is None:
            ranks = [_rank(f"{self.seed}/{_stem(name)}") for name in names]
            cut = self.cuts.setdefault(key, sorted(ranks)[size])
            return {position for position, rank in enumerate(ranks) if rank < cut}
        if self.sizes.setdefault(key, len(names)) != len(names):
            raise PROMError(
                f"The class {label} had {self.sizes[key]} images in training and has {len(names)} "
                "now, so those that version 0.1.0 held out cannot be found. Put the folder back as "
                "it was, or add val/CLASS/ folders with new images."
            )
        return set(random.Random(f"{self.seed}/{label}").sample(range(len(names)), size))


def marks_of(samples: Samples) -> Marks:
    count = min(len(samples), _MARKS)
    paths = (samples[index * len(samples) // count][0] for index in range(count))
    return [[_name_mark(path), mark] for path in paths if (mark := _content_mark(path))]


def holds_any(samples: Samples, marks: Marks) -> bool:
    """Whether one of the marked images is among these."""
    names = {name for name, _ in marks}
    return bool(marks) and any(
        (name := _name_mark(path)) in names and [name, _content_mark(path)] in marks
        for path, _ in samples
    )


def _stem(name: str) -> str:
    """The same on every system, and after a conversion to another format."""
    return unicodedata.normalize("NFC", name.rpartition(".")[0]).replace(os.sep, "/")


def _rank(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest()
    return int.from_bytes(digest, "big")


def _name_mark(path: str) -> int:
    return zlib.crc32(_stem(path.rpartition(os.sep)[2]).encode(errors="replace"))


def _content_mark(path: str) -> int:
    """0 for a file that is empty or cannot be read, which the loader names."""
    with contextlib.suppress(OSError), Path(path).open("rb") as file:
        return zlib.crc32(file.read(_MARKED_BYTES))
    return 0
