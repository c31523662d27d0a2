"""Find the splits, classes and image files that a CSV file lists."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath

from lightning.pytorch.utilities import rank_zero_info

from lightning_prom.errors import PROMError, listing
from lightning_prom.runtime.folders import image_files
from lightning_prom.runtime.images import EXTENSIONS
from lightning_prom.training.data.folders import TEST_NAMES, TRAIN_NAMES, VAL_NAMES, check_known
from lightning_prom.training.data.samples import Label
from lightning_prom.training.data.spreadsheet import Entry, read_entries

_SPLITS = dict.fromkeys(VAL_NAMES, "val") | dict.fromkeys(TEST_NAMES, "test")
_SPLITS |= dict.fromkeys(TRAIN_NAMES, "train")


@dataclass(frozen=True)
class Rows:
    """Those of one split, or all of a table that has no splits."""

    file: Path
    name: str

    def __str__(self) -> str:
        return f"the {self.name} rows of {self.file}" if self.name else str(self.file)


class TableLayout:
    """As `FolderLayout`. Whatever the order of the rows, it gives photos as their folders would."""

    def __init__(self, file: Path) -> None:
        self._file, self.folder = file, file.parent
        self.name = f"{file.absolute().parent.resolve().name}/{file.name}"
        entries = self._located(self._with_splits(read_entries(file)))
        several = [entry.line for entry in entries if len(entry.labels) > 1]
        self.multilabel = bool(several)
        if several:
            rank_zero_info(
                f"{file} gives {len(several):,} of {len(entries):,} photos several labels, first "
                f"in line {several[0]}, so each class gets a yes or no of its own."
            )
        self._check_labels(entries)
        self._entries: dict[str | None, list[Entry]] = defaultdict(list)
        for entry in entries:
            self._entries[entry.split].append(entry)
        parts = {name: Rows(file, name) for name in self._entries if name}
        self._test = parts.get("test")
        self.val = parts.get("val") or self._test
        self.train = parts.get("train") or self.val or Rows(file, "")
        self.has_splits = bool(parts)
        self.classes = sorted(self._classes_in(self.train))

    def test(self, known: Collection[str]) -> Rows | None:
        return self._test

    def photos(self, split: Rows, indices: dict[str, int]) -> Iterator[tuple[str, Label]]:
        def place(entry: Entry) -> tuple[object, ...]:
            *folders, name = PurePath(entry.path).parts
            return () if self.multilabel else entry.labels, folders, name

        check_known(split, sorted(self._classes_in(split)), indices)
        for entry in sorted(self._entries[split.name or None], key=place):
            numbers = tuple(sorted(indices[label] for label in entry.labels))
            yield entry.path, numbers if self.multilabel else numbers[0]

    def names_of(self, paths: Iterable[str]) -> list[str]:
        """The paths below their class's folder, if they have one, or else the files' names."""
        classes, names = set(self.classes), []
        for parts in (PurePath(os.path.relpath(path, self.folder)).parts for path in paths):
            below = next((n + 1 for n, part in enumerate(parts[:-1]) if part in classes), -1)
            names.append("/".join(parts[below:]))
        return names

    def _classes_in(self, split: Rows) -> set[str]:
        return {label for entry in self._entries[split.name or None] for label in entry.labels}

    def _with_splits(self, entries: list[Entry]) -> list[Entry]:
        """From their column, or else from the first folder of each path."""
        entries = [entry._replace(path=entry.path.replace("\\", "/")) for entry in entries]
        if entries[0].split is None:
            tops = [entry.path.removeprefix("./").partition("/")[0].lower() for entry in entries]
            if not {*tops} <= _SPLITS.keys():
                return entries
            entries = [e._replace(split=top) for e, top in zip(entries, tops, strict=True)]
        for line, _, _, split in entries:
            if split not in _SPLITS:
                raise self._fault(line, f"has the split '{split}'. Write train, val or test")
        entries = [entry._replace(split=_SPLITS[entry.split or ""]) for entry in entries]
        if any(entry.labels for entry in entries if entry.split == "test"):
            return entries
        return [entry for entry in entries if entry.split != "test"]  # as competitions ship it

    def _located(self, entries: list[Entry]) -> list[Entry]:
        """With the path of each file, which comes only once."""
        found: dict[str, Entry] = {}
        for entry in entries:
            path = self._file_of(entry)
            first = found.setdefault(os.path.normpath(path), entry._replace(path=path))
            if ({*first.labels}, first.split) != ({*entry.labels}, entry.split):
                raise self._fault(
                    entry.line,
                    f"gives {entry.path} another label or split than line {first.line}. Keep one "
                    "row for each photo, and join several labels with |",
                )
        return list(found.values())

    def _file_of(self, entry: Entry) -> str:
        """A path may leave out the first folders and the extension, and may differ in case."""
        if (path := self.folder / entry.path).is_file():
            return os.fspath(path)
        wanted = _loosely(entry.path)
        found = [p for p in self._by_name[wanted[-1]] if _loosely(p)[-len(wanted) :] == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            problem = f"names {entry.path}, which could be {listing(found, 2)}. Give its whole path"
            raise self._fault(entry.line, problem)
        raise self._fault(
            entry.line,
            f"names the photo '{entry.path}', which is not in or below {self.folder.absolute()}. "
            "Mend the path, or remove the row",
        )

    @cached_property
    def _by_name(self) -> dict[str, list[str]]:
        files = defaultdict(list)
        for path in image_files(self.folder):
            files[_loosely(path)[-1]].append(os.fspath(PurePath(path)))
        return files

    def _check_labels(self, entries: list[Entry]) -> None:
        spellings: dict[str, str] = {}
        for line, path, labels, _ in entries:
            if not labels and not self.multilabel:
                raise self._fault(line, f"has no label for {path}. Add it, or remove the row")
            for label in labels:
                if (first := spellings.setdefault(label.casefold(), label)) != label:
                    raise self._fault(
                        line,
                        f"has the label '{label}', and an earlier one '{first}'. Spell them alike, "
                        "or give two classes names that differ in more than letter case",
                    )

    def _fault(self, line: int, problem: str) -> PROMError:
        return PROMError(f"Line {line} of {self._file} {problem}.")


def _loosely(path: str) -> list[str]:
    text = " ".join(unicodedata.normalize("NFC", path).casefold().split())
    stem = text.rpartition(".")[0] if text.endswith(EXTENSIONS) else text
    return list(PurePath(stem).parts) or [""]
