"""Read the header and the rows of a CSV file of photos, as people and their programs write one."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from lightning_prom.errors import PROMError
from lightning_prom.files import read_text
from lightning_prom.runtime.images import EXTENSIONS

FIRST_ROWS = 30  # which show where the table starts, and what its columns hold

_MOST_BYTES = 500_000_000
_SEPARATORS = "\t;,|"
_PATH = re.compile(r"(image|img|photo|picture)?(file|f(?=name))?(path|name|id)?")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "an SQLite database",
    b"\x93NUMPY": "a NumPy array",
    b"\x80": "a pickle",
    b'[{"': "JSON",
    b'{"': "JSON",
    b"\x1f\x8b": "a compressed file",
    b"\xff\xd8\xff": "a single picture",
    b"\x89PNG": "a single picture",
}


class Row(NamedTuple):
    line: int  # where it starts
    cells: list[str]


class Sheet(NamedTuple):
    """Every row is as long as the header. A table without one has its columns' numbers there."""

    file: Path
    header: list[str]
    has_header: bool
    rows: list[Row]
    separator: str

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]


def read_sheet(file: Path, path_column: str | None, is_photo: Callable[[str], bool]) -> Sheet:
    """`is_photo` looks for a file, which only a table without usual names or extensions needs."""
    text = _text_of(file)
    for test in (has_extension, is_photo):
        starts = [(s, mark) for mark in _SEPARATORS if (s := _start(text, mark, path_column, test))]
        if starts:
            break
    else:
        list(_rows(text, ",", file))  # an open quote may have swallowed the table
        raise PROMError(
            f"{file} has no column of photos beside one of labels. Save it as CSV with the header "
            "path,label, or give a folder that holds one folder per class."
        )
    (first, has_header), mark = min(starts)
    rows = [row for row in _rows(text, mark, file, first) if row.line == first or not _is_note(row)]
    if has_header:
        header, rows = rows[0].cells, [row for row in rows if row.cells != rows[0].cells]
        header = [tidied(name.removeprefix("# ")) for name in header]
    else:
        header = [str(number + 1) for number in range(max(len(row.cells) for row in rows))]
    if not rows:
        raise PROMError(f"{file} has no row below its header. Add one for each photo.")
    width = len(header if has_header else rows[0].cells)
    for line, cells in rows:
        if len(cells) > width:
            raise fault(
                file,
                line,
                f"has {len(cells)} cells, and line {first} only {width}. Name every column, and "
                "put several labels into one quoted cell",
            )
        cells += [""] * (width - len(cells))
    _check_title(file, text, mark, rows)
    return Sheet(file, header, has_header, rows, mark)


def fault(file: Path, line: int, problem: str) -> PROMError:
    return PROMError(f"Line {line} of {file} {problem}.")


def has_extension(cell: str) -> bool:
    return cell.lower().endswith(EXTENSIONS)


def tidied(text: str) -> str:
    """With composed accents, and one plain space where a web page may have left others."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def folded(text: str) -> str:
    return tidied(text).casefold()


def key_of(name: str) -> str:
    """A column's name without its case, its spaces and its punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def is_path_name(name: str) -> bool:
    return bool(key_of(name) and _PATH.fullmatch(key_of(name)))


def _text_of(file: Path) -> str:
    if file.stat().st_size > _MOST_BYTES:
        raise PROMError(f"{file} is larger than {_MOST_BYTES:,} bytes. Keep only the rows in use.")
    with file.open("rb") as stream:
        start = stream.read(16)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise PROMError(
                f"{file} is {kind}. Save the table as CSV, or give a folder that holds one folder "
                "per class."
            )
    return read_text(file).replace("\0", "")


def _start(
    text: str, mark: str, path_column: str | None, is_photo: Callable[[str], bool]
) -> tuple[int, bool] | None:
    """The table's first line with this separator, and whether it is a header."""
    named: Row | None = None
    above: Row | None = None
    for row in itertools.islice(_rows(text, mark), FIRST_ROWS):
        if sum(map(bool, row.cells)) < 2:
            continue
        if not _is_note(row) and any(is_photo(c) and not re.search("[\t;]", c) for c in row.cells):
            header = named or (above if above and len(above.cells) >= len(row.cells) else None)
            return (header.line, True) if header else (row.line, False)
        if any(is_path_name(cell) or cell == path_column for cell in row.cells):
            is_title = named is None or _is_note(named) or len(row.cells) > len(named.cells)
            named = row if is_title else named
        above = row  # which may look like a comment, as NumPy writes a header
    return (named.line, True) if named else None


def _rows(text: str, mark: str, file: Path | None = None, first: int = 1) -> Iterator[Row]:
    """Without empty rows, ruled lines and empty cells at the end. A `file` is read strictly."""
    lines = itertools.islice(io.StringIO(text, newline=None), first - 1, None)
    padding = re.compile(rf'" +(?={re.escape(mark)}|$)')  # which a strict reader refuses
    unpadded = (padding.sub('"', line) for line in lines)
    reader = csv.reader(unpadded, delimiter=mark, skipinitialspace=True, strict=bool(file))
    line = first
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if any(cell.strip("-+=:`") for cell in cells):
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error as error:
        if file:
            raise open_quote(file, line) from error


def open_quote(file: Path, line: int) -> PROMError:
    problem = "has a cell that starts with a quote and does not end with one. Check its quotes"
    return fault(file, line, f'{problem}: one inside a cell is written twice, as in "12"" ruler"')


def _is_note(row: Row) -> bool:
    return row.cells[0].startswith("# ")


def _check_title(file: Path, text: str, mark: str, rows: list[Row]) -> None:
    """A row whose photo is missing must not pass for a title or a header."""
    known = {(n, cell) for row in rows for n, cell in enumerate(row.cells) if cell}
    for row in itertools.takewhile(lambda row: row.line < rows[0].line, _rows(text, mark)):
        is_as_wide = len(row.cells) == len(rows[0].cells) and not _is_note(row)
        names = [cell for cell in row.cells if cell]
        is_numbered = names == [*map(str, range(len(names)))]  # as pandas names columns
        is_header = is_numbered or any(map(is_path_name, names))
        if is_as_wide and not is_header and not known.isdisjoint(enumerate(row.cells)):
            problem = "looks like the rows below it, but names no photo that is there"
            raise fault(file, row.line, f"{problem}. Mend the path, or add the header path,label")
