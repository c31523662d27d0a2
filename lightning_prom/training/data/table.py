"""Find the splits, classes and image files that a CSV file lists."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

from lightning.pytorch.utilities import rank_zero_info

from lightning_prom.errors import PROMError, listing
from lightning_prom.training.data.columns import Columns, Entry, read_entries
from lightning_prom.training.data.folders import SPLITS, check_known
from lightning_prom.training.data.photo_finder import PhotoFinder
from lightning_prom.training.data.samples import Label
from lightning_prom.training.data.spreadsheet import (
    Sheet,
    fault,
    has_extension,
    key_of,
    open_quote,
    read_sheet,
)

_LONGEST_SHOWN = 200


@dataclass(frozen=True)
class Rows:
    """Those of one split, or all of a table that has no splits."""

    file: Path
    name: str

    def __str__(self) -> str:
        return f"the {self.name} rows of {self.file}" if self.name else str(self.file)


class TableLayout:
    """As `FolderLayout`. Whatever the order of the rows, it gives photos as their folders would."""

    def __init__(self, file: Path, columns: Columns) -> None:
        self.root, self.folder, self.columns = file, file.parent, columns
        self.name = table_name(file)
        self._finder = PhotoFinder(self.folder)
        sheet = read_sheet(file, columns.path_column, self._is_photo)
        entries = read_entries(sheet, columns, self._finder)
        self._check_quotes(sheet)
        entries = entries if entries[0].split or columns.split_column else _split_by_folder(entries)
        tests = [entry for entry in entries if entry.split == "test"]
        self._has_unlabelled_test = bool(tests) and not any(entry.labels for entry in tests)
        if self._has_unlabelled_test:  # as competitions ship it
            entries = [entry for entry in entries if entry.split != "test"]
        if not any(entry.labels for entry in entries):
            raise PROMError(f"{file} gives no photo a label. Fill in its column of labels.")
        entries = self._located(entries)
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
        if self._has_unlabelled_test:
            raise PROMError(
                f"The test rows of {self.root} have no labels, so they cannot be scored. Add their "
                "labels, or validate instead."
            )
        return self._test

    def photos(self, split: Rows, indices: dict[str, int]) -> Iterator[tuple[str, Label]]:
        def place(entry: Entry) -> tuple[object, ...]:
            *folders, name = PurePath(entry.path).parts
            return () if self.multilabel else entry.labels, folders, name

        check_known(split, sorted(self._classes_in(split)), indices)
        for entry in sorted(self._entries[split.name or None], key=place):
            numbers = tuple(sorted(indices[label] for label in entry.labels))
            yield entry.path, numbers if self.multilabel else numbers[0]

    def _classes_in(self, split: Rows) -> set[str]:
        return {label for entry in self._entries[split.name or None] for label in entry.labels}

    def _is_photo(self, cell: str) -> bool:
        return has_extension(cell) or bool(self._finder.candidates(cell))

    def _check_quotes(self, sheet: Sheet) -> None:
        """Two stray quotes make one valid cell out of all the rows between them."""
        for line, cells in sheet.rows:
            for text in (text for cell in cells if "\n" in cell for text in cell.split("\n")[1:]):
                pieces = [piece.strip() for piece in text.split(sheet.separator)]
                if len(pieces) > 1 and any(map(self._finder.candidates, pieces)):
                    raise open_quote(self.root, line)

    def _located(self, entries: list[Entry]) -> list[Entry]:
        """With the path of each file, which comes only once."""
        paths = [self._file_of(entry) for entry in entries]
        self._check_same_place(entries, paths)
        found: dict[str, Entry] = {}
        for entry, path in zip(entries, paths, strict=True):
            first = found.setdefault(os.path.normpath(path), entry._replace(path=path))
            if ({*first.labels}, first.split) != ({*entry.labels}, entry.split):
                raise fault(
                    self.root,
                    entry.line,
                    f"gives {entry.path} another label or split than line {first.line}. Keep one "
                    "row for each photo, and join several labels with |",
                )
        return list(found.values())

    def _file_of(self, entry: Entry) -> str:
        found = self._finder.candidates(entry.path)
        if len(found) == 1:
            return found[0]
        if found:
            problem = f"names {entry.path}, which could be {listing(found, 2)}. Give its whole path"
        else:
            problem = (
                f"names the photo '{entry.path[:_LONGEST_SHOWN]}', which is not in or below "
                f"{self.folder.absolute()}. Mend the path, or remove the row"
            )
        raise fault(self.root, entry.line, problem)

    def _check_same_place(self, entries: list[Entry], paths: list[str]) -> None:
        """All rows leave out the same folders, or a missing photo would give way to a namesake.

        They may differ from class to class, from split to split, and in a number, as in part_2.
        """
        left_out = [self._finder.left_out(e.path, p) for e, p in zip(entries, paths, strict=True)]
        groups = [(entry.labels, entry.split) for entry in entries]
        pairs = {*zip(groups, left_out, strict=True)}
        if len({*left_out}) == 1 or len(pairs) == len({*groups}) == len({*left_out}):
            return
        places = list(map(_place, entries, left_out))
        counts = Counter(zip((entry.split for entry in entries), places, strict=True))
        usual = dict(key for key, _ in reversed(counts.most_common()))  # for each split
        [((split, place), _)] = counts.most_common(1)
        common = _without_split(place, split)
        for entry, path, place in zip(entries, paths, places, strict=True):
            if place != usual[entry.split] or _without_split(place, entry.split) != common:
                raise fault(
                    self.root,
                    entry.line,
                    f"names the photo '{entry.path}', which is not where those of the other rows "
                    f"are. If it is {path}, give each photo's whole path from the table's folder",
                )

    def _check_labels(self, entries: list[Entry]) -> None:
        spellings: dict[str, str] = {}
        for line, path, labels, _ in entries:
            if not labels and not self.multilabel:
                raise fault(self.root, line, f"has no label for {path}. Add it, or remove the row")
            for label in labels:
                if (first := spellings.setdefault(label.casefold(), label)) != label:
                    raise fault(
                        self.root,
                        line,
                        f"has the label '{label}', and an earlier one '{first}'. Spell them alike, "
                        "or give two classes names that differ in more than letter case",
                    )


def table_name(file: Path) -> str:
    """What a model records as its data."""
    return f"{file.absolute().parent.resolve().name}/{file.name}"


def _place(entry: Entry, folders: tuple[str, ...]) -> tuple[str, ...]:
    """The folders, with a mark in the place of the row's own label and of any number."""
    own = {key_of(label) for label in entry.labels}
    return tuple("*" if key_of(name) in own else re.sub(r"\d+", "#", name) for name in folders)


def _without_split(place: tuple[str, ...], split: str | None) -> tuple[str, ...]:
    """Validation rows are often taken from a folder called train."""
    return tuple("" if SPLITS.get(key_of(name), "") in ("train", split) else name for name in place)


def _split_by_folder(entries: list[Entry]) -> list[Entry]:
    """Paths give the split if they all start with one, or part ways at one."""
    folders = [
        entry.path.replace("\\", "/").removeprefix("./").split("/")[:-1] for entry in entries
    ]
    shared = list(
        itertools.takewhile(lambda level: len({*level}) == 1, zip(*folders, strict=False))
    )
    for depth in (0, len(shared)):
        names = ["".join(parts[depth : depth + 1]).lower() for parts in folders]
        if {*names} <= SPLITS.keys():
            return [e._replace(split=SPLITS[name]) for e, name in zip(entries, names, strict=True)]
    return entries
