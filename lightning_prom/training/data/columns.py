"""Tell which columns of a table hold the photos, their labels and their split, or refuse."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lightning_prom.errors import PROMError, listing, suggest
from lightning_prom.training.data.folders import SPLITS, splits_named_in
from lightning_prom.training.data.label_cells import class_columns, label_lists, truth_of
from lightning_prom.training.data.photo_finder import PhotoFinder
from lightning_prom.training.data.spreadsheet import (
    FIRST_ROWS,
    Sheet,
    fault,
    has_extension,
    is_path_name,
    key_of,
    tidied,
)

_LABEL = re.compile(
    r"(label|class|category|target|tag)(name)?|labels|classes|categories|tags|targets"
)
_SPLIT = ("split", "set", "subset", "partition")
_SPLIT_FLAG = re.compile(rf"(?:is|in|for)?({'|'.join(SPLITS)})(?:set|split|image|img|data)?")
_FOLD = re.compile(r"(k|cv)?fold")
_ROW_NUMBER = re.compile(r"|id|index|unnamed\d+|(image|img|photo|picture|file)id")
_NOTES = re.compile(r"(note|comment|remark|description)s?")
_FEW = 5  # distinct values in a column


class Columns(NamedTuple):
    """As the user names them. None leaves one to the usual names."""

    path_column: str | None = None
    label_column: str | Sequence[str] | None = None
    split_column: str | None = None
    label_separator: str | None = None


class Entry(NamedTuple):
    line: int
    path: str
    labels: tuple[str, ...]
    split: str | None


def read_entries(sheet: Sheet, given: Columns, finder: PhotoFinder) -> list[Entry]:
    names = [given.label_column] if isinstance(given.label_column, str) else given.label_column
    labels = [_index_of(sheet, name) for name in names or ()]
    free = sorted({n for n in range(len(sheet.header)) if any(sheet.column(n))} - {*labels})
    if given.path_column is None:
        path, *same_photos = _path_columns(sheet, free, finder)
    else:
        path, same_photos = _index_of(sheet, given.path_column), []
    free = [n for n in free if n != path and n not in same_photos]
    split = _split_column(sheet, free, given.split_column)
    labels = labels or _label_columns(sheet, [n for n in free if n != split])
    if len(labels) > 1:
        lists = class_columns(sheet, labels)
    else:
        lists = label_lists(sheet, labels[0], given.label_separator)
    splits = [None] * len(lists) if split is None else _splits(sheet, split)
    lines = (row.line for row in sheet.rows)
    return list(map(Entry, lines, sheet.column(path), lists, splits))


def _path_columns(sheet: Sheet, free: list[int], finder: PhotoFinder) -> list[int]:
    """The column of photos, and then any others that name the same ones less fully."""
    cells = {n: [row.cells[n] for row in sheet.rows[:FIRST_ROWS]] for n in free}
    named = [n for n in free if is_path_name(sheet.header[n]) and not _is_yes_or_no(sheet, n)]
    files = [n for n in free if _most(map(has_extension, cells[n]))]
    whole = [n for n in named if _most(map(finder.exact, cells[n]))]
    whole = whole or [n for n in named if n in files and _most(map(finder.candidates, cells[n]))]
    if whole:
        found = whole
    elif named or files:
        # A bare id or name that finds no file is no rival to a column of file names.
        plain = [n for n in named if key_of(sheet.header[n]) in ("id", "name")]
        located = [n for n in named if _most(map(finder.candidates, cells[n]))]
        unlocated = [n for n in named if n not in plain and not located]
        found = list(dict.fromkeys([*located, *files, *unlocated])) or named
    else:
        headed = [n for n in free if not _ROW_NUMBER.fullmatch(key_of(sheet.header[n]))]
        found = [n for n in headed if _most(map(finder.candidates, cells[n]))]
    if found:
        fullest = max(found, key=lambda n: sum(map(len, cells[n])))
        same = [n for n in free if n != fullest and _most(map(_ends, cells[fullest], cells[n]))]
        # An id also ends the path of its mask, so the fuller column must say that it is the photo.
        if found == [fullest] or (fullest in named and {*found} <= {fullest, *same}):
            return [fullest, *(n for n in same if n in found or n in named)]
    raise _ambiguous(sheet, "photos", found or free, "path_column")


def _split_column(sheet: Sheet, free: list[int], given: str | None) -> int | None:
    if given is not None:
        is_off = given.lower() == "none" and given not in sheet.header
        return None if is_off else _index_of(sheet, given)
    sure: list[int] = []
    doubtful: list[int] = []
    for n in free:
        key, values = key_of(sheet.header[n]), {cell.lower() for cell in sheet.column(n)}
        is_flag = _is_yes_or_no(sheet, n)
        if key in _SPLIT or (is_flag and key.startswith("is") and _SPLIT_FLAG.fullmatch(key)):
            sure.append(n)
        elif is_flag:  # a column called train may be about the vehicle
            is_suspect = _splits_flagged_by(sheet.header[n]) or _FOLD.fullmatch(key)
            doubtful += [n] if is_suspect and not _is_a_class(sheet, n, free) else []
        elif len(free) > 1 and not _LABEL.fullmatch(key):
            names = {*sheet.column(n)} if len(values) <= _FEW else ()
            splits = {SPLITS[value] for value in values & SPLITS.keys()}
            if len(splits.union(*map(splits_named_in, names))) > 1:
                (sure if values <= {*SPLITS, ""} else doubtful).append(n)
    if len(sure) > 1 or (doubtful and not sure):
        remedy = ", or set that to none if there is no split"
        raise _ambiguous(sheet, "split", sure or doubtful, "split_column", remedy)
    return sure[0] if sure else None


def _splits_flagged_by(name: str) -> set[str]:
    flag = _SPLIT_FLAG.fullmatch(key_of(name))
    return {SPLITS[flag[1]]} if flag else splits_named_in(name)


def _is_a_class(sheet: Sheet, column: int, free: list[int]) -> bool:
    """Whether it has a yes in just the rows where no column for another class has one."""
    others = [
        n for n in free if _is_yes_or_no(sheet, n) and not _splits_flagged_by(sheet.header[n])
    ]
    return len(others) > 1 and all(
        truth_of(cells[column]) != any(truth_of(cells[n]) for n in others)
        for _, cells in sheet.rows
    )


def _splits(sheet: Sheet, column: int) -> list[str | None]:
    """From their names, or from a yes or no under a name such as is_valid."""
    name, cells = sheet.header[column], sheet.column(column)
    if len(flagged := _splits_flagged_by(name)) == 1 and _is_yes_or_no(sheet, column):
        [yes] = flagged
        return [yes if truth_of(cell) else "val" if yes == "train" else "train" for cell in cells]
    for row, cell in zip(sheet.rows, cells, strict=True):
        if cell.lower() not in SPLITS:
            raise fault(
                sheet.file,
                row.line,
                f"has the split '{cell}' under '{name}'. Write train, val or test, or set "
                "split_column (--split-column) to another column or to none",
            )
    return [SPLITS[cell.lower()] for cell in cells]


def _label_columns(sheet: Sheet, free: list[int]) -> list[int]:
    """One column of labels, or one for each class."""
    keys = {n: key_of(sheet.header[n]) for n in free}
    flags = {n for n in free if _is_yes_or_no(sheet, n)}
    unique = {n for n in free if len({*sheet.column(n)}) == len(sheet.rows)}
    row_numbers = {n for n in unique if _ROW_NUMBER.fullmatch(keys[n])}
    rest = [n for n in free if sheet.header[n] and n not in row_numbers]
    named = [n for n in rest if _LABEL.fullmatch(keys[n])]
    classes = [n for n in rest if n in flags or not _NOTES.fullmatch(keys[n])]
    if sheet.has_header and len(classes) > 1 and {*classes} <= flags:
        if not named:
            return classes
    elif len(named) == 1:
        return named
    elif len(rest) == 1 and not (rest[0] in unique and len(sheet.rows) > _FEW):  # as dates are
        return rest
    if not rest:
        raise PROMError(f"{sheet.file} has no labels. Add a column called label.")
    remedy = ". For a column of 0 and 1 for each class, list those columns"
    cells = ((line, row[n], sheet.header[n]) for line, row in sheet.rows for n in classes)
    may_be_flags = flags or len({cell for n in classes for cell in sheet.column(n)}) <= _FEW
    odd = next((cell for cell in cells if truth_of(cell[1]) is None), None)
    if odd and may_be_flags and not named:
        remedy += ". Line {} has '{}' under '{}', which is neither".format(*odd)
    raise _ambiguous(sheet, "labels", named if len(named) > 1 else rest, "label_column", remedy)


def _index_of(sheet: Sheet, name: str) -> int:
    found = [n for n, each in enumerate(sheet.header) if each == tidied(str(name))]
    found = found or [n for n, each in enumerate(sheet.header) if key_of(each) == key_of(str(name))]
    if len(found) > 1:
        raise PROMError(f"{sheet.file} has {len(found)} columns called '{name}'. Rename one.")
    if not found:
        raise PROMError(f"{sheet.file} has no column '{name}'. {suggest(str(name), sheet.header)}")
    return found[0]


def _ambiguous(
    sheet: Sheet, role: str, columns: list[int], argument: str, remedy: str = ""
) -> PROMError:
    names = listing((f"'{sheet.header[n]}'" for n in columns), most=12)
    names = names if sheet.has_header else f"the columns {names}"
    return PROMError(
        f"In {sheet.file}, the {role} could be {'any of ' * (len(columns) > 1)}{names}. Name the "
        f"column with {argument} (--{argument.replace('_', '-')}){remedy}."
    )


def _is_yes_or_no(sheet: Sheet, column: int) -> bool:
    return all(truth_of(row.cells[column]) is not None for row in sheet.rows)


def _most(findings: Iterable[object]) -> bool:
    found = [bool(finding) for finding in findings]
    return 2 * sum(found) >= len(found)


def _ends(path: str, name: str) -> bool:
    """Whether the name is the end of the path, with or without the extension."""
    path = "/" + path.replace("\\", "/")
    return any(each.endswith(f"/{name}") for each in (path, os.path.splitext(path)[0]))  # noqa: PTH122
