"""Argument parsing and printing that the commands share."""

import argparse
import csv
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lightning_prom.errors import PROMError, suggest
from zoo.cli import COMMANDS

MODEL_HELP = "a variant, a Hub repo, a packed file, a checkpoint, or a run's folder"


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line. Options may be spelt with - or _."""

    def __init__(self, command: str, epilog: str | None = None) -> None:
        super().__init__(
            f"prom {command}", None, f"{COMMANDS[command]}.", epilog, allow_abbrev=False
        )

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        options, unknown = self.read_known(arguments)
        if unknown:
            self.error(f"'{unknown[0]}' is not expected", self._nearest(unknown[0]))
        return options

    def read_known(self, arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        spelt = [_with_hyphens(word) for word in arguments]
        return self.parse_known_args(spelt)

    def error(self, message: str, hint: str | None = None) -> NoReturn:
        raise PROMError(f"{message}. {hint or f'See `{self.prog} --help`.'}")

    def _nearest(self, word: str) -> str | None:
        return suggest(word, self._option_string_actions) if word.startswith("-") else None


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)


def free_path(path: str, force: bool) -> Path:
    """A path to write to, without losing a file that is there."""
    target = Path(path).expanduser()
    if target.exists() and not force:
        raise PROMError(
            f"{target} already exists. Add --force to replace it, or choose another name."
        )
    return target


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], title: str = "", text_columns: int = 1
) -> None:
    """The first `text_columns` are flush left, and the figures after them flush right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)
    console.print()


def write_csv(rows: Iterable[Sequence[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for row in rows:
        cells = [printable(cell) if isinstance(cell, str) else cell for cell in row]
        writer.writerow(f"'{cell}" if _is_formula(cell) else cell for cell in cells)


def printable(text: str) -> str:
    """Control characters, which could steer a terminal, become their escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))


def _with_hyphens(word: str) -> str:
    name, equals, value = word.partition("=")
    return name.replace("_", "-") + equals + value if word.startswith("--") else word
