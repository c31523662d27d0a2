"""Read a CSV file of photos and labels, as people and their programs write one."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from lightning_prom.errors import PROMError, listing
from lightning_prom.files import read_text
from lightning_prom.runtime.images import EXTENSIONS

_MOST_BYTES, _FIRST_ROWS = 500_000_000, 30
_PATH = re.compile(r"(image|img|photo|picture)?(file)?(path|name|id)?")
_ONE_LABEL = re.compile(r"(label|class|category|target|tag)(name)?")
_SEVERAL = ("labels", "classes", "categories", "tags", "targets")
_SPLIT = ("split", "set", "subset", "partition")
_TRUTHS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_TRUTHS |= {"yes": True, "no": False, "": False}

Row = tuple[int, list[str]]  # with the number of its line


class Entry(NamedTuple):
    line: int
    path: str
    labels: tuple[str, ...]
    split: str | None


def read_entries(file: Path) -> list[Entry]:
    if file.stat().st_size > _MOST_BYTES:
        raise PROMError(f"{file} is larger than {_MOST_BYTES:,} bytes. Keep only the rows in use.")
    try:
        header, rows = _header_and_rows(file)
    except csv.Error as error:
        raise PROMError(f"{file} is not a CSV file: {error}. Check its quotes.") from error
    if not rows:
        raise PROMError(f"{file} has no row below its header. Add one for each photo.")
    keys = [_key(name) for name in header]
    is_photo = [_is_photo(cell) for cell in rows[0][1]]
    is_named = [bool(key and _PATH.fullmatch(key)) for key in keys]
    # Of a name and a path, the path says more. An id serves if there is neither.
    path = max(
        range(len(keys)),
        key=lambda n: (is_photo[n], is_named[n], keys[n] != "id", len(rows[0][1][n])),
    )
    split = next((n for n, key in enumerate(keys) if key in _SPLIT), None)
    others = [n for n in range(len(keys)) if n not in (path, split) and any(r[n] for _, r in rows)]
    labels_in = _label_reader(file, header, rows, others)
    return [
        Entry(line, row[path], labels_in(row), None if split is None else row[split].lower())
        for line, row in rows
    ]


def _header_and_rows(file: Path) -> tuple[list[str], list[Row]]:
    """All as long as the header, whose names are empty if the file has none."""
    text = unicodedata.normalize("NFC", read_text(file)).replace("\0", "")
    starts = [(start, mark) for mark in "\t;,|" if (start := _start(text, mark))]
    if not starts:
        raise PROMError(
            f"{file} has no column of photos beside one of labels. Save it as CSV with the header "
            "path,label, or give a folder that holds one folder per class."
        )
    (first, has_header), mark = min(starts)
    rows = [row for row in _rows(text, mark) if row[0] >= first]
    header = rows[0][1] if has_header else [""] * len(rows[0][1])
    for line, cells in rows:
        if len(cells) > len(header):
            raise PROMError(
                f"Line {line} of {file} has {len(cells)} cells, and line {first} only "
                f"{len(header)}. Name every column, and put several labels into one quoted cell."
            )
        cells += [""] * (len(header) - len(cells))
    return header, [row for row in rows if row[1] != header]


def _start(text: str, mark: str) -> tuple[int, bool] | None:
    """The table's first line with this separator, and whether it is a header."""
    rows = itertools.islice(_rows(text, mark), _FIRST_ROWS)
    header = None
    for line, cells in (row for row in rows if sum(map(bool, row[1])) > 1):
        if any(_is_photo(cell) and not re.search("[\t;]", cell) for cell in cells):
            is_as_wide = header and len(header[1]) >= len(cells)
            return (header[0], True) if header and is_as_wide else (line, False)
        if any(key and _PATH.fullmatch(key) for key in map(_key, cells)):
            return line, True
        header = line, cells
    return None


def _rows(text: str, mark: str) -> Iterator[Row]:
    """Without empty rows, comments, and empty cells at the end."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    for row in reader:
        cells = [" ".join(cell.split()) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("# "):
            yield reader.line_num, cells


def _label_reader(
    file: Path, header: list[str], rows: list[Row], columns: list[int]
) -> Callable[[list[str]], tuple[str, ...]]:
    keys = {n: _key(header[n]) for n in columns}
    named = [n for n, key in keys.items() if key in _SEVERAL or _ONE_LABEL.fullmatch(key)]
    if any(header):  # a column without a name holds the numbers of the rows
        columns = [n for n, key in keys.items() if key and not _PATH.fullmatch(key)] or columns
    if len(candidates := named or columns) == 1:
        [column] = candidates
        cells = {row[column] for _, row in rows}
        parted = _parted(file, cells, is_plural=keys[column] in _SEVERAL)
        return lambda row: parted[row[column]]
    choices = listing(f"'{header[n]}'" if header[n] else f"column {n + 1}" for n in candidates)
    problem = f"The labels could be any of {choices}." if choices else "It has no labels."
    if columns and any(header) and not named:
        cells_in_order = ((line, n, row[n]) for line, row in rows for n in columns)
        odd = next((each for each in cells_in_order if each[2].lower() not in _TRUTHS), None)
        if odd is None:
            return lambda row: tuple(header[n] for n in columns if _TRUTHS[row[n].lower()])
        problem += f" Line {odd[0]} has '{odd[2]}' under '{header[odd[1]]}'."
    raise PROMError(
        f"{file} must have one column called label, or else only a column of 0 and 1 for each "
        f"class. {problem}"
    )


def _parted(file: Path, cells: set[str], is_plural: bool) -> dict[str, tuple[str, ...]]:
    """The labels in each cell. A comma or a space may also be part of one label."""
    filled = cells - {""}
    if all(cell[0] + cell[-1] == "[]" for cell in filled):  # as pandas writes a list
        return {cell: _pieces(cell[1:-1], ",") for cell in cells}
    if any(re.search("[;|]", cell) for cell in cells):
        return {cell: _pieces(cell, "[;|]") for cell in cells}
    if is_plural and any("," in cell for cell in cells):
        return {cell: _pieces(cell, ",") for cell in cells}
    mark = " " if is_plural else ","
    uses = Counter(piece for cell in cells for piece in _pieces(cell, mark))
    for cell in sorted(cells):
        if mark in cell and any(uses[piece] > 1 for piece in _pieces(cell, mark)):
            raise PROMError(
                f"In {file}, '{cell}' could be one label or several. Join several with |. If it is "
                "one, call the column label and write it without commas."
            )
    return {cell: (cell,) if cell else () for cell in cells}


def _pieces(cell: str, separator: str) -> tuple[str, ...]:
    pieces = [piece.strip() for piece in re.split(separator, cell)]
    unquoted = (re.sub(r"""^(['"])(.*)\1$""", r"\2", piece) for piece in pieces)
    return tuple(dict.fromkeys(filter(None, unquoted)))


def _is_photo(cell: str) -> bool:
    return cell.lower().endswith(EXTENSIONS)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
