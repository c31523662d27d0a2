"""The small JSON files in which a build notes what it made things from."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning_prom.errors import PROMError
from lightning_prom.files import read_text, write_atomically
from lightning_prom.runtime.folders import image_files

_TABLES = (".csv", ".tsv", ".txt")


def read_notes(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path))) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise PROMError(f"{path} is damaged ({error}). Delete it.") from error


def write_notes(path: Path, notes: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps(notes, indent=2, default=str).encode())


def refuse_changes(
    made: Path, before: Mapping[str, Any], now: Mapping[str, Any], remedy: str
) -> None:
    now = json.loads(json.dumps(now, default=str))  # as it would read once it is noted
    changes = [
        f"{name} was {before.get(name, 'not set')} and is now {now.get(name, 'not set')}"
        for name in {**before, **now}
        if before.get(name) != now.get(name)
    ]
    if changes:
        raise PROMError(f"{made} was made with other settings: {'; '.join(changes)}. {remedy}")


def fingerprint(folders: Sequence[Path]) -> str:
    """Of the names and sizes of the photos and their tables, so that the folders may move."""
    digest, count = hashlib.sha256(), 0
    for folder in folders:
        photos = [*map(Path, image_files(folder))]
        tables = sorted(path for path in folder.iterdir() if path.suffix.lower() in _TABLES)
        count += len(photos)
        for path in filter(Path.exists, [*photos, *tables]):
            digest.update(os.fsencode(f"{path.relative_to(folder)}\0{path.stat().st_size}\0"))
    return f"{count:,} photos ({digest.hexdigest()[:8]})"
