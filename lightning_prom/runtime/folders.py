"""Find the pictures below a folder."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from lightning_prom.files import PathLike
from lightning_prom.runtime.images import EXTENSIONS, is_special

_JUNK = {"__macosx", "@eadir", "$recycle.bin", "system volume information", "lost+found"}


class Claimed:
    """Resolved folders whose pictures belong to them alone, such as those of the classes."""

    def __init__(self, folders: Iterable[Path]) -> None:
        self._folders = set(folders)
        self._above = {parent for folder in self._folders for parent in folder.parents}

    def __iter__(self) -> Iterator[Path]:
        return iter(self._folders)

    def overlap(self, target: Path, own: Path) -> bool:
        """Whether the target is in or above one of them, other than in `own`."""
        holders = {target, *target.parents} - {own}
        return target in self._above or not self._folders.isdisjoint(holders)


def image_files(
    folder: PathLike, sort_at_most: int | None = None, others: Iterable[Path] = ()
) -> Iterator[str]:
    """Every image below a folder, sorted. `sort_at_most` trades order for bounded memory.

    Links to folders are followed, but no folder is read twice, and a link is passed over if it
    leads above `folder`, or into or above one of the resolved paths in `others`.
    """
    top = Path(folder).absolute()
    claimed = others if isinstance(others, Claimed) else Claimed(others)
    seen: set[str] = set()

    def is_ours(link: str) -> bool:
        target = Path(link).resolve()
        return not leads_above(target, top) and not claimed.overlap(target, top.resolve())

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
                    is_plain = entry.is_file(follow_symlinks=False)  # which needs no system call
                    files += [entry.path] if is_plain or not is_special(entry.path) else []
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
