"""The photos that a run began with, so that a resumed one can tell what has changed."""

import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from lightning_prom.errors import listing


def inventory(paths: Iterable[str], root: Path) -> dict[str, int]:
    """Each file's size by its path below the root, which holds wherever the root is moved."""
    prefix = os.fspath(root / "x")[:-1]
    return {_portable(path.removeprefix(prefix)): _size(path) for path in paths}


def changes(before: dict[str, int], now: dict[str, int]) -> str | None:
    """
    >>> changes({"a.jpg": 1, "b.jpg": 2}, {"b.jpg": 3, "c.jpg": 4})
    'new: c.jpg; missing: a.jpg; changed: b.jpg'
    """
    kinds = {
        "new": now.keys() - before.keys(),
        "missing": before.keys() - now.keys(),
        "changed": {name for name, size in now.items() if before.get(name, size) != size},
    }
    found = [f"{kind}: {listing(sorted(names))}" for kind, names in kinds.items() if names]
    return "; ".join(found) or None


def _portable(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace(os.sep, "/")


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size  # noqa: PTH116, as a Path takes longer than the call
    except OSError:  # a dangling link, which the loader names
        return 0
