"""The text files that come with ImageNet-style folders: readable labels, and annotations."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning_prom.errors import PROMError, listing, warn
from lightning_prom.files import read_text
from lightning_prom.runtime.folders import image_files

_MOST_BYTES, _LONGEST_LINE = 64_000_000, 2000
_SEPARATOR = re.compile(r"[\s,;:=]+")
_QUOTES = "\"'“”"
_QUOTED = re.compile(r"""(["'])(.*?)\1(?=\s*([,;]|$))|“(.*?)”""")
# A spreadsheet quotes a cell that holds a tab or a line break, and doubles the quotes inside it.
_CELL = re.compile(r'(?<![^\n\t,;])"(?:[^"]|"")*"(?![^\n\t,;])')


def readable_labels(root: Path, classes: Sequence[str]) -> list[str]:
    """From `words.txt`, whose lines are a folder's name and synonyms joined by commas."""
    path = _find(root, "words.txt")
    if path is None:
        return list(classes)
    spellings = {_loosely(name): name for name in classes} | {name: name for name in classes}
    found: dict[str, str] = {}
    for line in _lines(path):
        for key, synonyms in _readings(line):
            name = spellings.get(key) or spellings.get(_loosely(key))
            if name and (label := _spaced(_unquoted(synonyms).split(",")[0])):
                if found.setdefault(name, label) != label:
                    raise PROMError(
                        f"{path} calls {name} both '{found[name]}' and '{label}'. Keep one line."
                    )
                break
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
    paths = {_spaced(os.path.relpath(path, folder)): path for path in image_files(folder)}
    classes: dict[str, str] = {}
    unusable = []
    for line in _lines(table):
        separator = next((mark for mark in "\t;," if mark in line), None)
        name, label, *_ = (*map(_unquoted, line.split(separator)), "")
        if not label or (name := _spaced(name)) not in paths:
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
    lines = _CELL.sub(lambda cell: re.sub("[\t\n]", " ", cell[0]), text).splitlines()
    return [line.strip() for line in lines if line.strip()]


def _readings(line: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a line into a name and the rest, longest name first: it may hold spaces."""
    for cut in reversed(list(_SEPARATOR.finditer(line))):
        key, rest = line[: cut.start()], line[cut.end() :]
        if "\t" in line and ("\t" not in cut[0] or "\t" in key):
            continue
        if key[:1] == '"' and key.count('"') == 1:  # one quoted cell holds the name and the label
            rest = f'"{rest}'
        is_plain_cell = ";" in cut[0] and rest[:1] not in _QUOTES
        yield (
            key.strip(_QUOTES) if key[:1] in _QUOTES else key,
            rest.partition(";" if is_plain_cell else "\t")[0],
        )


def _unquoted(text: str) -> str:
    match = _QUOTED.match(text := text.strip())
    return (match[2] or match[4] or "").replace('""', '"') if match else text


def _spaced(text: str) -> str:
    """With one plain space between its words, where a web page may have left no-break spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def _loosely(name: str) -> str:
    return _spaced(name).casefold()
