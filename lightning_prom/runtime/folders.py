"""Find the pictures below a folder."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from lightning_prom.files import PathLike
from lightning_prom.runtime.images import EXTENSIONS

_JUNK = {"__macosx", "@eadir", "$recycle.bin", "system volume information", "lost+found"}


def image_files(
    folder: PathLike, sort_at_most: int | None = None, others: Collection[Path] = ()
) -> Iterator[str]:
    """Every image below a folder, sorted. `sort_at_most` trades order for bounded memory.

    Links to folders are followed, but no folder is read twice, and a link is passed over if it
    leads above `folder`, or into or above one of the resolved paths in `others`.
    """
    top = Path(folder).absolute()
    seen: set[str] = set()

    def is_ours(link: str) -> bool:
        target = Path(link).resolve()
        return not leads_above(target, top) and not any(
            target.is_relative_to(other) or other.is_relative_to(target) for other in others
        )

    pending = [os.fspath(folder)]
    while pending:
        current = pending.pop()
        if (real := os.path.realpath(current)) in seen:
            continue
        seen.add(real)
        files, folders = [], []
        with os.scandir(current) as entries:
            for entry in entries:
                if is_junk(entry.name):
                    continue
                if entry.is_symlink() and os.path.isdir(entry.path):  # noqa: PTH112
                    folders += [entry.path] if is_ours(entry.path) else []
                elif entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
                elif entry.name.lower().endswith(EXTENSIONS):
                    files.append(entry.path)
                if len(files) == sort_at_most:
                    yield from sorted(files)
                    files = []
        yield from sorted(files)
        pending += sorted(folders, reverse=True)


def leads_above(target: Path, path: Path) -> bool:
    """Whether the target holds the path, by the way that it is written or where it really is."""
    return target in path.resolve().parents or any(
        parent.resolve().is_relative_to(target) for parent in path.parents
    )


def is_junk(name: str) -> bool:
    return name.startswith(".") or name.lower() in _JUNK
