"""The text files that come with ImageNet-style folders: readable labels, and annotations."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning_prom.errors import listing, warn
from lightning_prom.files import read_text

_SEPARATOR = re.compile(r"[\s,;:=]+")
_QUOTES = "\"'“”"
_QUOTED = re.compile(r"""(["'])(.*?)\1(?=\s*(,|$))|“(.*?)”""")


def readable_labels(root: Path, classes: Sequence[str]) -> list[str]:
    """From `words.txt`, whose lines are a folder's name and synonyms joined by commas."""
    path = _find(root, "words.txt")
    if path is None:
        return list(classes)
    spellings = {name.casefold(): name for name in classes} | {name: name for name in classes}
    found: dict[str, str] = {}
    for line in _lines(path):
        for key, synonyms in _readings(line):
            name = spellings.get(key) or spellings.get(key.casefold())
            if name and (label := _unquoted(synonyms).split(",")[0].strip()):
                if found.get(name, label) != label:
                    warn(f"{path} calls {name} both '{found[name]}' and '{label}'. Keep one line.")
                found[name] = label
                break
    if missing := [name for name in classes if name not in found]:
        warn(
            f"{path} has no label for {listing(missing)}, so the folder's name is used. "
            "Each line is a folder's name, a tab and the label."
        )
    return [found.get(name, name) for name in classes]


def annotated_files(split: Path) -> dict[str, list[str]]:
    """Tiny-ImageNet keeps its validation images in one folder, and their classes in a table."""
    table = _find(split, "val_annotations.txt")
    files: dict[str, list[str]] = {}
    unusable = []
    for line in _lines(table) if table else []:
        name, *rest = map(_unquoted, re.split("\t" if "\t" in line else "[ ,]+", line))
        if rest and (path := split / "images" / name).is_file():
            files.setdefault(rest[0], []).append(str(path))
        else:
            unusable.append(name)
    if unusable:
        warn(f"{table} has lines that name no file in images/ with its class: {listing(unusable)}.")
    return files


def _find(folder: Path, name: str) -> Path | None:
    return next((p for p in sorted(folder.iterdir()) if p.name.lower() == name), None)


def _lines(path: Path) -> list[str]:
    lines = unicodedata.normalize("NFC", read_text(path)).splitlines()
    return [line.strip() for line in lines if line.strip()]


def _readings(line: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a line into a name and the rest, longest name first: it may hold spaces."""
    for cut in reversed(list(_SEPARATOR.finditer(line))):
        key = line[: cut.start()]
        if "\t" not in line or ("\t" in cut[0] and "\t" not in key):
            yield (
                key.strip(_QUOTES) if key[:1] in _QUOTES else key,
                line[cut.end() :].partition("\t")[0],
            )


def _unquoted(text: str) -> str:
    match = _QUOTED.match(text := text.strip())
    return (match[2] or match[4] or "") if match else text
