"""Find the file that a cell of a table names."""

import os
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from lightning_prom.runtime.folders import image_files
from lightning_prom.training.data.spreadsheet import folded, has_extension


class PhotoFinder:
    """A path is absolute, or starts at the table's folder or at one above it.

    It may leave out its first folders or its extension. Letter case, the kind of spaces and the
    encoding of accents count only where they tell two files apart.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        names = folder.absolute().resolve().parts
        self._prefixes = ["/".join(names[start:]) + "/" for start in range(1, len(names))]
        self._elsewhere: dict[Path, dict[str, list[str]]] = {}

    def exact(self, cell: str) -> str | None:
        plain = cell.replace("\\", "/").removeprefix("./")
        inside = (plain.removeprefix(each) for each in self._prefixes if plain.startswith(each))
        paths = (os.fspath(self._folder / name) for name in (cell, plain, *inside))
        return next(filter(os.path.isfile, paths), None)  # which is false for a name too long

    def candidates(self, cell: str) -> list[str]:
        if path := self.exact(cell):
            return [path]
        given = Path(cell.replace("\\", "/"))
        if not given.is_absolute() and ".." not in given.parts:
            return self._below.get(folded(given.as_posix()), [])
        parent = self._folder / given.parent
        if parent not in self._elsewhere:
            names = sorted(os.listdir(parent)) if os.path.isdir(parent) else []  # noqa: PTH112, PTH208
            self._elsewhere[parent] = _index(parent, [n for n in names if has_extension(n)])
        return self._elsewhere[parent].get(folded(given.name), [])

    def left_out(self, cell: str, path: str) -> tuple[str, ...]:
        """The folders on the way to a cell's file that the cell does not name."""
        given = Path(cell.replace("\\", "/"))
        if given.is_absolute():
            return ()
        return Path(path).parts[len(self._folder.parts) : -len(given.parts)]

    @cached_property
    def _below(self) -> dict[str, list[str]]:
        start = len(os.path.join(self._folder, ""))  # noqa: PTH118, to match what is listed
        return _index(self._folder, [path[start:] for path in image_files(self._folder)])


def _index(folder: Path, names: list[str]) -> dict[str, list[str]]:
    """The files by each way of naming them."""
    files = defaultdict(list)
    for name in names:
        path, parts = os.fspath(folder / name), folded(name).replace(os.sep, "/").split("/")
        for ending in ("/".join(parts[start:]) for start in range(len(parts))):
            files[ending].append(path)
            files[ending.rpartition(".")[0]].append(path)
    return files
