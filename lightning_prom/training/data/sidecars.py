"""The text files that come with ImageNet-style folders: readable labels, and annotations."""

import contextlib
import csv
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning_prom.errors import PROMError, listing, warn
from lightning_prom.files import read_text
from lightning_prom.runtime.folders import image_files
from lightning_prom.training.data.spreadsheet import folded, tidied

_MOST_BYTES, _LONGEST_LINE = 64_000_000, 2000
_QUOTES = ('""', "''", "“”")
_QUOTED_CELL = re.compile(r'(?<![^\s;:=,])"([^"]*(?:""[^"]*)*)("(?![^\s;:=,]))?')


def readable_labels(root: Path, classes: Sequence[str]) -> list[str]:
    """From `words.txt`, whose lines are a folder's name and synonyms joined by commas."""
    path = _find(root, "words.txt")
    if path is None:
        return list(classes)
    found: dict[str, str] = {}
    lines = _lines(path)
    _check_quotes(path, "".join(lines), classes)
    for name, label in _named_lines(lines, classes):
        if found.setdefault(name, label) != label:
            raise PROMError(
                f"{path} calls {name} both '{found[name]}' and '{label}'. Keep one line."
            )
    if missing := [name for name in classes if name not in found]:
        warn(
            f"{path} has no label for {listing(missing)}, so the folder's name is used. "
            "Each line is a folder's name, a tab and the label."
        )
    return [found.get(name, name) for name in classes]


def annotated_files(split: Path) -> dict[str, list[str]]:
    """Tiny-ImageNet keeps its validation images in one folder, and their classes in a table."""
    table, folder = _find(split, "val_annotations.txt"), split / "images"
    if table is None or not folder.is_dir():
        return {}
    paths = {tidied(os.path.relpath(path, folder)): path for path in image_files(folder)}
    classes: dict[str, str] = {}
    unusable = []
    lines = _lines(table)
    separator = next((mark for mark in "\t;," if any(mark in line for line in lines)), " ")
    for _, row in _rows(lines, separator):
        name, label, *_ = (*map(_unquoted, row), "")
        if not label or (name := tidied(name)) not in paths:
            unusable.append(name)
        elif classes.setdefault(name, label) != label:
            raise PROMError(
                f"{table} puts {name} in both {classes[name]} and {label}. Keep one line."
            )
    if missing := [name for name in paths if name not in classes]:
        raise PROMError(
            f"{table} has no class for {listing(missing)}. Each line is an image's name, a tab and "
            "its class."
        )
    if unusable:
        warn(f"{table} has lines that name no file in images/ with its class: {listing(unusable)}.")
    files: dict[str, list[str]] = {}
    for name, label in classes.items():
        files.setdefault(label, []).append(paths[name])
    return files


def _find(folder: Path, name: str) -> Path | None:
    return next(
        (p for p in sorted(folder.iterdir()) if p.name.lower() == name and p.is_file()), None
    )


def _lines(path: Path) -> list[str]:
    if path.stat().st_size > _MOST_BYTES:
        raise PROMError(f"{path} is larger than {_MOST_BYTES:,} bytes. Keep only the lines in use.")
    text = unicodedata.normalize("NFC", read_text(path))
    if max(map(len, text.splitlines()), default=0) > _LONGEST_LINE:
        raise PROMError(f"{path} has a line of over {_LONGEST_LINE:,} characters. Shorten it.")
    return [f"{line.strip()}\n" for line in text.splitlines() if line.strip()]


def _check_quotes(path: Path, text: str, classes: Sequence[str]) -> None:
    """A quote that stays open would become part of a label, or swallow the lines below it."""
    names = set(map(folded, classes))
    for cell in _QUOTED_CELL.finditer(text):
        first, *below = cell[1].split("\n")
        starts = {re.split(f"[{marks}]", line)[0] for line in below for marks in ("\t;:=,", " ")}
        if below and not (cell[2] and names.isdisjoint(map(folded, starts))):
            raise PROMError(
                f"In {path}, the quote before '{first}' is not closed in its line. Close or "
                "remove it."
            )


def _named_lines(lines: list[str], classes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each line is read with the first separator that ends the name of a class."""
    spellings = {folded(name): name for name in classes} | {name: name for name in classes}
    used: set[int] = set()
    for separator in "\t;:=,":
        for numbers, row in _rows(lines, separator):
            for key, synonyms in _readings(row, in_one_cell=separator == ","):
                name = spellings.get(key := _unquoted(key)) or spellings.get(folded(key))
                label = tidied(_unquoted(synonyms.strip(" ,")).split(",")[0])
                if name and label and used.isdisjoint(numbers):
                    used.update(numbers)
                    yield name, label


def _rows(lines: list[str], separator: str) -> Iterator[tuple[range, list[str]]]:
    """With the numbers of their lines. One that is not CSV with this separator is passed over."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while (first := reader.line_num) < len(lines):
        with contextlib.suppress(csv.Error):
            row = next(reader)
            yield range(first, reader.line_num), row


def _readings(row: list[str], in_one_cell: bool) -> Iterator[tuple[str, str]]:
    """A name and its synonyms. `in_one_cell`, they may also be parted by a tab or by spaces."""
    if rest := [cell for cell in row[1:] if cell]:
        yield row[0], rest[0]
    words = row[0].split("\t" if "\t" in row[0] else None) if in_one_cell else []
    for cut in range(len(words) - 1, 0, -1):  # the longest name first
        yield " ".join(words[:cut]), " ".join(words[cut:])


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if text[:1] + text[-1:] in _QUOTES else text
