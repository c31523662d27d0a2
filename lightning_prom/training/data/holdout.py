"""Hold out a share of each class, and record the split so that no photo ever changes sides.

Photos are ranked by a hash of their content and a seed, and each class holds out its lowest ranks.
The record has two parts:

- "photos" lists the content hash of each photo on either side. A later run leaves those where they
  were, under any name or label, and fills each class's share from the photos that are new.
- The rest is what a shipped file keeps, and identifies no photo. For each class it has one hash of
  all its photos together, and a rank below which none was trained on. For a class that has changed
  since, only the lowest of those ranks is safe.
"""

import base64
import math
import os
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from lightning_prom.training.data.identity import UNREADABLE, hash_of
from lightning_prom.training.data.samples import Samples


class Overlap(NamedTuple):
    """What some photos were to a model. None is unknown."""

    trained: bool | None = None  # whether it was trained on any of them
    validated: float | None = None  # the share of them that validated its run


class StoredSplit:
    """How a model's photos were divided. This one is of a model that does not say.

    Attributes:
        fraction: The share that was held out, or None if the data came with its own split.
        is_shipped: It comes from a file that identifies no photo, and so cannot rule any out.
    """

    def __init__(self, record: dict[str, Any]) -> None:
        self.fraction: float | None = record.get("fraction")
        self.seed: int = record.get("seed", 0)
        self.is_shipped = False
        self.trained: set[int] = set()

    def recognizes(self, photos: Samples) -> bool:
        return False

    def held_out(self, photos: Samples, fraction: float, seed: int) -> list[bool]:
        return _held_out(photos, fraction, seed)

    def overlap(self, photos: Samples) -> Overlap:
        return Overlap()


class ListedSplit(StoredSplit):
    """As a checkpoint has it."""

    def __init__(self, record: dict[str, Any]) -> None:
        super().__init__(record)
        self.trained, self._validated, self._val_names = (
            _decoded(record["photos"][key]) for key in ("train", "val", "val_names")
        )

    def recognizes(self, photos: Samples) -> bool:
        ids = photos.content_ids
        is_unknown = self.trained.isdisjoint(ids) and self._validated.isdisjoint(ids)
        return not is_unknown or self._are_resaved(photos)

    def held_out(self, photos: Samples, fraction: float, seed: int) -> list[bool]:
        # A photo that was resized or edited has only its name left to be known by.
        named = zip(photos.content_ids, photos, strict=True)
        new = ((id, path) for id, (path, _) in named if id not in self.trained)
        first = {id for id, path in new if _name_hash(path) in self._val_names}
        return _held_out(photos, fraction, seed, self.trained, self._validated, first)

    def overlap(self, photos: Samples) -> Overlap:
        trained = not self.trained.isdisjoint(photos.content_ids)
        validated = sum(id in self._validated for id in photos.content_ids)
        if not validated and self._are_resaved(photos):
            return Overlap(trained or None)
        return Overlap(trained, validated / max(len(photos), 1))

    def _are_resaved(self, photos: Samples) -> bool:
        return bool(self._val_names) and self._val_names <= {_name_hash(p) for p, _ in photos}


class ShippedSplit(StoredSplit):
    """As a packed or an ONNX file has it."""

    def __init__(self, record: dict[str, Any]) -> None:
        super().__init__(record)
        self.is_shipped = True
        self._cuts, self._lowest_cut = record["cuts"], record["lowest_cut"]
        self._val_digest = record["val_digest"]

    def recognizes(self, photos: Samples) -> bool:
        return any(_digest(ids) in self._cuts for ids in _by_class(photos))

    def held_out(self, photos: Samples, fraction: float, seed: int) -> list[bool]:
        held: set[int] = set()
        for ids in _by_class(photos):
            cut = self._cuts.get(_digest(ids), self._lowest_cut)
            held.update(id for id in ids if _rank(id, self.seed) < cut)
        return [id in held for id in photos.content_ids]

    def overlap(self, photos: Samples) -> Overlap:
        if _digest(set(photos.content_ids)) == self._val_digest:
            return Overlap(False, 1)
        return Overlap(self.recognizes(photos) or None)


def record_of(
    divided: Samples,
    train: Samples,
    val: Samples,
    fraction: float | None,
    seed: int,
    earlier: StoredSplit,
) -> dict[str, Any]:
    """`divided` is the training photos together with any that were held out of them."""
    trained = earlier.trained.union(train.content_ids)
    cuts = [(_digest(ids), _cut(ids, trained, seed)) for ids in _by_class(divided)]
    return {
        "by": "content",
        "fraction": fraction,
        "seed": seed,
        "cuts": {digest: cut for digest, cut in cuts if digest},
        "lowest_cut": min((cut for _, cut in cuts), default=0),
        "val_digest": _digest(set(val.content_ids)) or "",
        "photos": {
            "train": _encoded(trained),
            "val": _encoded(val.content_ids),
            "val_names": _encoded(_name_hash(path) for path, _ in val),
        },
    }


def share_of(count: int, fraction: float) -> int:
    """How many photos of a class to hold out, so that it has some on each side."""
    return min(max(round(count * fraction), 1), count - 1) if fraction else 0


def _held_out(
    photos: Samples,
    fraction: float,
    seed: int,
    trained: Collection[int] = (),
    validated: Collection[int] = (),
    first: Collection[int] = (),
) -> list[bool]:
    """A photo's side is settled once, so copies share it even under different labels."""
    is_held = dict.fromkeys(validated, True) | dict.fromkeys(trained, False)
    for ids in _by_class(photos):
        lacking = share_of(len(ids), fraction) - sum(is_held.get(id, False) for id in ids)
        new = [id for id in ids if id not in is_held]
        new.sort(key=lambda id: (id not in first, _rank(id, seed)))
        is_held |= {id: place < lacking for place, id in enumerate(new)}
    return [is_held.get(id, False) for id in photos.content_ids]


def _by_class(photos: Samples) -> list[set[int]]:
    """Photos with several labels count as one class, since no label has them to itself."""
    classes: dict[int | None, set[int]] = defaultdict(set)
    for id, label in zip(photos.content_ids, photos.labels(), strict=True):
        if id != UNREADABLE:
            classes[None if isinstance(label, tuple) else label].add(id)
    return list(classes.values())


def _rank(id: int, seed: int) -> float:
    return hash_of(b"%d/%d" % (seed, id)) / 2**64


def _cut(ids: set[int], trained: set[int], seed: int) -> float:
    """The lowest rank that was trained on, with too few digits to give that photo away."""
    lowest = min((_rank(id, seed) for id in ids & trained), default=1)
    held = [rank for id in ids - trained if (rank := _rank(id, seed)) < lowest]
    rounded = (math.floor(lowest * 10**digits) / 10**digits for digits in range(2, 16))
    return next((cut for cut in rounded if cut > max(held, default=-1)), lowest)


def _digest(ids: set[int]) -> str | None:
    """None for a single photo, which it would identify."""
    return f"{hash_of(_encoded(ids).encode()):016x}" if len(ids - {UNREADABLE}) > 1 else None


def _name_hash(path: str) -> int:
    folder, file = os.path.split(path.rpartition(".")[0])
    name = f"{folder.rpartition(os.sep)[2]}/{file}"
    return hash_of(unicodedata.normalize("NFC", name).encode(errors="replace"))


def _encoded(hashes: Iterable[int]) -> str:
    distinct = np.unique(np.fromiter(hashes, "<u8"))
    return base64.b64encode(distinct[distinct != UNREADABLE].tobytes()).decode()


def _decoded(text: str) -> set[int]:
    return set(np.frombuffer(base64.b64decode(text), "<u8").tolist())
