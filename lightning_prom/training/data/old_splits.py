"""Find the photos that a model of an earlier version held out.

Version 0.1.0 drew positions in each class's folder, and recorded nothing. Version 0.2.0 ranked each
class by a hash of the photos' names, and recorded where it was cut. To know its photos again, it
kept "marks": checksums of the name and of the content of 16 photos from each side.
"""

import contextlib
import hashlib
import itertools
import os
import random
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning_prom.errors import PROMError
from lightning_prom.models.description import marks_digest
from lightning_prom.training.data.folders import FolderLayout
from lightning_prom.training.data.holdout import Overlap, StoredSplit, share_of
from lightning_prom.training.data.samples import Label, Samples
from lightning_prom.training.data.table import TableLayout

_MARKS = 16
_MARKED_BYTES = 1 << 16


class OldSplit(StoredSplit):
    def __init__(
        self, record: dict[str, Any], classes: Sequence[str], layout: FolderLayout | TableLayout
    ) -> None:
        super().__init__(record)
        self._record, self._classes, self._layout = record, classes, layout
        self.is_shipped = "marks_digest" in record

    def recognizes(self, photos: Samples) -> bool:
        if self.is_shipped:
            held = self.held_out(photos, self.fraction or 0, self.seed)
            sides = photos.where(not each for each in held), photos.where(held)
            return marks_digest(*map(_marks_of, sides)) == self._record["marks_digest"]
        if "train" not in self._record:
            return True
        found = _marked(photos, self._record["train"])
        lost = {content for name, content in self._record["train"] if (name, content) not in found}
        if lost and (renamed := next((p for p, _ in photos if _content_mark(p) in lost), None)):
            raise PROMError(
                f"The model was trained on {renamed} under another name, and version 0.2.0 held "
                "photos out by their names. Undo the renaming, or give a val/ folder of new photos."
            )
        return bool(found)

    def held_out(self, photos: Samples, fraction: float, seed: int) -> list[bool]:
        def class_of(pair: tuple[Label, str]) -> str:
            return "" if isinstance(pair[0], tuple) else self._classes[pair[0]]

        choose = self._by_name if self._record["sizes"] is None else self._by_position
        named = zip(photos.labels(), self._names_of(photos), strict=True)
        held = []
        for label, group in itertools.groupby(named, class_of):
            held += choose(label, [name for _, name in group], fraction, seed)
        return held

    def overlap(self, photos: Samples) -> Overlap:
        trained = bool(_marked(photos, self._record.get("train", []))) or None
        if photos and _marks_of(photos) == self._record.get("val"):
            return Overlap(bool(trained), 1)
        return Overlap(trained)

    def _names_of(self, photos: Samples) -> Iterator[str]:
        """The paths below their class's folder, if they have one, or else the files' names."""
        layout, classes = self._layout, set(self._layout.classes)
        for path, _ in photos:
            if isinstance(layout, FolderLayout):
                yield "/".join(Path(path).parts[len(layout.train.parts) + 1 :])
            else:
                parts = Path(os.path.relpath(path, layout.folder)).parts
                below = next((n + 1 for n, part in enumerate(parts[:-1]) if part in classes), -1)
                yield "/".join(parts[below:])

    def _by_name(self, label: str, names: list[str], fraction: float, seed: int) -> list[bool]:
        cuts = self._record["cuts"]  # a class without one may hold photos from any other
        cut = cuts.get(f"{_rank(label):x}", min(cuts.values(), default=0))
        return [_rank(f"{seed}/{_stem(name)}") < cut for name in names]

    def _by_position(self, label: str, names: list[str], fraction: float, seed: int) -> list[bool]:
        count = len(names)
        if (before := self._record["sizes"].get(f"{_rank(label):x}", count)) != count:
            raise PROMError(
                f"The class {label} had {before} images in training and has {count} now, so those "
                "that version 0.1.0 held out cannot be found. Put the folder back as it was, or "
                "add val/CLASS/ folders with new images."
            )
        held = set(random.Random(f"{seed}/{label}").sample(range(count), share_of(count, fraction)))
        return [position in held for position in range(count)]


def _marks_of(photos: Samples) -> list[list[int]]:
    count = min(len(photos), _MARKS)
    paths = (photos[index * len(photos) // count][0] for index in range(count))
    return [[_name_mark(path), mark] for path in paths if (mark := _content_mark(path))]


def _marked(photos: Samples, marks: list[list[int]]) -> set[tuple[int, int]]:
    """The marks that fit one of these photos."""
    names = {name for name, _ in marks}
    named = ((name, path) for path, _ in photos if (name := _name_mark(path)) in names)
    return {(name, _content_mark(path)) for name, path in named} & {(n, c) for n, c in marks}


def _stem(name: str) -> str:
    return unicodedata.normalize("NFC", name.rpartition(".")[0]).replace(os.sep, "/")


def _rank(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest()
    return int.from_bytes(digest, "big")


def _name_mark(path: str) -> int:
    return zlib.crc32(_stem(path.rpartition(os.sep)[2]).encode(errors="replace"))


def _content_mark(path: str) -> int:
    with contextlib.suppress(OSError), Path(path).open("rb") as file:
        return zlib.crc32(file.read(_MARKED_BYTES))
    return 0
