"""The text files that come with ImageNet-style folders: readable labels, and annotations."""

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
_QUOTED_CELL = re.compile(r'(?<![^\s;:=,])"([^"]*(?:""[^"]*)*)("?)')


def readable_labels(root: Path, classes: Sequence[str]) -> list[str]:
    """From `words.txt`, whose lines are a folder's name and synonyms joined by commas."""
    path = _find(root, "words.txt")
    if path is None:
        return list(classes)
    found: dict[str, str] = {}
    spellings = {folded(name): name for name in classes} | {name: name for name in classes}
    lines = _joined(path, "\n".join(_lines(path)), spellings).splitlines()
    for name, label in filter(None, (_entry(line, spellings) for line in lines)):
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
    for line in lines:
        name, label, *_ = (*map(_unquoted, _cells(line, separator)), "")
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
    return [line.strip() for line in text.splitlines() if line.strip()]


def _joined(path: Path, text: str, spellings: dict[str, str]) -> str:
    """With each quoted cell on one line. A quote that stays open would swallow the lines below."""

    def on_one_line(cell: re.Match[str]) -> str:
        first, *below = cell[1].split("\n")
        starts = {re.split(f"[{marks}]", line)[0] for line in below for marks in ("\t;:=,", " ")}
        is_closed = cell[2] and not (below and text[cell.end() : cell.end() + 1].isalnum())
        if not is_closed or any(folded(start) in spellings for start in starts):
            raise PROMError(
                f"In {path}, the quote before '{first}' is not closed in its line. Close or "
                "remove it."
            )
        return cell[0].replace("\n", " ")

    return _QUOTED_CELL.sub(on_one_line, text)


def _entry(line: str, spellings: dict[str, str]) -> tuple[str, str] | None:
    """A class and its label, by the first separator that ends the name of a class."""
    for separator in "\t;:=,":
        for key, synonyms in _readings(_cells(line, separator), in_one_cell=separator == ","):
            name = spellings.get(key := _unquoted(key)) or spellings.get(folded(key))
            label = tidied(_unquoted(synonyms.strip(" ,")).split(",")[0])
            if name and label:
                return name, label
    return None


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:  # it has another separator
        return [""]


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
