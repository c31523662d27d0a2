"""Read the labels in a table's cells: one name, several, a list, or a yes or no for each class."""

import re
from collections import Counter
from functools import lru_cache

from lightning_prom.errors import PROMError
from lightning_prom.training.data.spreadsheet import Sheet, fault, key_of, tidied

Labels = tuple[str, ...]

_AS_WRITTEN = "set label_separator (--label-separator) to none"
_PLURALS = ("labels", "classes", "categories", "tags", "targets")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "x"), True)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", ""), False)
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
_NO_VALUE = re.compile(r"#[A-Z/0]+[!?]|#?N/A|n/a|NA|<NA>|NaN|nan|NaT|None|NULL|null|\\N|[-?]")
_QUOTED = re.compile(r"""(?:np\.str_\(|b|u)?('[^']*'|"[^"]*")\)?""")
_CODE = re.compile(r"""[\[({]\s*['"\[]|^b['"]|^(tensor|array|set|np\.\w+)\(|^[\[{][^\]}]*$""")


@lru_cache(maxsize=256)
def truth_of(cell: str) -> bool | None:
    """None for a cell that is neither a yes nor a no."""
    if _NUMBER.fullmatch(cell):
        return {0.0: False, 1.0: True}.get(float(cell.replace(",", ".")))
    return _TRUTHS.get(cell.lower())


def class_columns(sheet: Sheet, columns: list[int]) -> list[Labels]:
    """Each row's labels, from a yes or no under each class."""
    names = {n: sheet.header[n] for n in columns}
    if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise PROMError(f"{sheet.file} has two columns called '{twice[0]}'. Rename one.")
    for line, cells in sheet.rows:
        if odd := [n for n in columns if truth_of(cells[n]) is None]:
            raise fault(
                sheet.file, line, f"has '{cells[odd[0]]}' under '{names[odd[0]]}'. Write 0 or 1"
            )
    return [tuple(names[n] for n in columns if truth_of(cells[n])) for _, cells in sheet.rows]


def label_lists(sheet: Sheet, column: int, separator: str | None) -> list[Labels]:
    """Each row's labels, from one column. All of its cells are read in the same way."""
    if separator and separator.lower() == "none":
        return [(tidied(cell),) if cell else () for cell in sheet.column(column)]
    lines = {row.cells[column]: row.line for row in reversed(sheet.rows)}  # where each first occurs
    is_plural = key_of(sheet.header[column]) in _PLURALS
    parted = _parted({cell: tidied(cell) for cell in lines}, is_plural, separator)
    whole = {label for labels in parted.values() for label in labels}
    sizes = {len(labels) for labels in parted.values()} - {0}
    are_vectors = len(sizes) == 1 and sizes != {1} and all(map(_is_share, whole))
    unclear = _perhaps_several(whole, is_plural) if sizes == {1} and not separator else set()
    if not separator and len(lines) < len(sheet.rows) and _perhaps_ranges(parted):
        unclear = whole
    for cell in sorted(lines, key=lines.__getitem__):
        labels = parted[cell]
        repeats = len({*labels}) < len(labels) and all(map(_NUMBER.fullmatch, labels))
        if repeats or (are_vectors and labels):
            problem = "is a row of numbers, not of classes. Give each class a column of 0 and 1"
        elif any(map(_NO_VALUE.fullmatch, labels)):
            problem = (
                f"marks a missing value. Fill it in or remove the row. For a class, {_AS_WRITTEN}"
            )
        elif any(map(_CODE.search, labels)):
            problem = "is neither a name nor a list of names. Write names, and join several with |"
        elif not unclear.isdisjoint(labels) and not _QUOTED.search(cell):
            problem = (
                f"could be one label or several. If each cell is one label, {_AS_WRITTEN}. "
                'Otherwise set it to what joins them, such as " "'
            )
        else:
            continue
        raise fault(sheet.file, lines[cell], f"has a label that cannot be used: '{cell}' {problem}")
    names = _whole_numbers(whole)
    unique = {cell: tuple(dict.fromkeys(names[n] for n in parted[cell])) for cell in lines}
    return [unique[cell] for cell in sheet.column(column)]


def _parted(texts: dict[str, str], is_plural: bool, given: str | None) -> dict[str, Labels]:
    filled = [text for text in texts.values() if text]
    are_lists = all(map(_is_bracketed, filled))
    are_numbers = all(re.fullmatch(r"[\d. ]+", text) for text in filled)
    are_numbers &= not any(re.search(r" 0\d\d\b", text) for text in filled)  # as in 10 000
    if given:
        separator = re.escape(given)
    elif any(re.search("[;|]", text) for text in filled) and not are_lists:
        separator = "[;|]"
    else:
        separator = " " if are_numbers else "," if is_plural else r"\n"

    def labels_in(text: str) -> Labels:
        if _is_bracketed(text) and (are_lists or re.search("['\",]|^..$", text)):
            return _items(text[1:-1]) or ((text,) if text[1:-1].strip() else ())
        return _pieces(text, separator)

    return {cell: labels_in(text) for cell, text in texts.items()}


def _items(inside: str) -> Labels:
    """Of a list as Python, NumPy, JSON or PostgreSQL writes it. Empty if it is something else."""
    if not _QUOTED.sub("", inside).strip(" ,"):
        return tuple(filter(None, (item[1:-1].strip() for item in _QUOTED.findall(inside))))
    values = _pieces(inside, "[ ,]")
    if all(_NUMBER.fullmatch(value) or _is_share(value) for value in values):
        return values
    return () if re.search(r"[:\[({]", inside) else _pieces(inside, "[,;|]")


def _perhaps_several(labels: set[str], is_plural: bool) -> set[str]:
    """Those made up of other labels, or with a part that recurs in others."""
    parts = {label: {*_pieces(label, "[ ,/+&]")} for label in labels}
    found = {label for label in labels if len(parts[label]) > 1 and parts[label] <= labels}
    for mark in (",", " ") if is_plural else (",",):
        parts = {label: {*_pieces(label, mark)} for label in labels}
        uses = Counter(part for each in parts.values() for part in each)
        found |= {n for n in labels if mark in n and any(uses[part] > 1 for part in parts[n])}
    return found


def _perhaps_ranges(parted: dict[str, Labels]) -> bool:
    """Whether the cells are pairs whose numbers never mix, such as (0, 2) and (4, 6)."""
    numbers = {n for labels in parted.values() for n in labels if _NUMBER.fullmatch(n)}
    are_pairs = all(len(parted[cell]) == 2 and _is_bracketed(cell) for cell in parted)
    return are_pairs and len(numbers) == 2 * len(parted)


def _whole_numbers(labels: set[str]) -> dict[str, str]:
    """pandas and NumPy write the class 3 as 3.0 or as 3.000e+00."""
    floats = {label: label.replace(",", ".") for label in labels if not label.lstrip("-").isdigit()}
    if all(_NUMBER.fullmatch(n) and float(n).is_integer() for n in floats.values()):
        floats = {label: str(int(float(n))) for label, n in floats.items() if "." in n}
        return {label: floats.get(label, label) for label in labels}
    return {label: label for label in labels}


def _is_share(label: str) -> bool:
    is_number = _NUMBER.fullmatch(label) and 0 <= float(label.replace(",", ".")) <= 1
    return bool(is_number) or label.lower() in ("true", "false")


def _is_bracketed(text: str) -> bool:
    return text[:1] + text[-1:] in ("[]", "()", "{}")


def _pieces(text: str, separator: str) -> Labels:
    pieces = (piece.strip() for piece in re.split(separator, text))
    return tuple(filter(None, (re.sub(r"""^(['"])(.*)\1$""", r"\2", piece) for piece in pieces)))
