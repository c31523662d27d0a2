"""Argument parsing and printing that the commands share."""

import argparse
import csv
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from lightning_prom.errors import PROMError
from zoo.cli import COMMANDS
from zoo.cli.terminal import nearest, printable

MODEL_HELP = "a variant, a Hub repo, timm/NAME, torchvision/NAME, a file, or a run's folder"


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line. Options may be spelt with - or _."""

    def __init__(self, command: str, epilog: str | None = None) -> None:
        super().__init__(
            f"prom {command}", None, f"{COMMANDS[command]}.", epilog, allow_abbrev=False
        )

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Options may stand between the other arguments."""
        options, unknown = self.parse_known_intermixed_args([*map(_respelt, arguments)])
        if unknown:
            self.error(f"'{unknown[0]}' is not expected", self._nearest(unknown[0]))
        return options

    def read_known(self, arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        return self.parse_known_args([*map(_respelt, arguments)])

    def error(self, message: str, hint: str | None = None) -> NoReturn:
        raise PROMError(f"{message}. {hint or f'See `{self.prog} --help`.'}")

    def _nearest(self, word: str) -> str | None:
        names = {name.lstrip("-"): name for name in self._option_string_actions}
        meant = nearest(word.lstrip("-"), names) if word.startswith("-") else None
        return meant and f"Did you mean '{names[meant]}'?"


def _respelt(word: str) -> str:
    """An option with hyphens between the words of its name. Its value stays as it is.

    >>> _respelt("--batch_size=a_b")
    '--batch-size=a_b'
    """
    if not word.startswith("--"):
        return word
    name, equals, value = word[2:].partition("=")
    return f"--{name.replace('_', '-')}{equals}{value}"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)


def device_settings(name: str) -> dict[str, Any]:
    """The arguments of Lightning's Trainer for a --device."""
    kind, _, index = name.lower().partition(":")
    if index and not (index.isdecimal() and kind in ("cuda", "gpu")):
        raise PROMError(f"device takes cpu, cuda, cuda:N or mps, not '{name}'.")
    return {"accelerator": kind} | ({"devices": [int(index)]} if index else {})


def add_architecture(parser: Parser) -> None:
    purpose = "the architecture, if the file is a state dict"
    parser.add_argument("--model", dest="architecture", metavar="NAME", help=purpose)


def add_visibility(parser: Parser) -> None:
    """Sets `private`. With neither flag it is None: a new repo is private, and others stay."""
    group = parser.add_mutually_exclusive_group()
    for name, private, purpose in (
        ("--private", True, "refuse a repo that is public; a new one is private anyway"),
        ("--public", False, "make a new repo public"),
    ):
        group.add_argument(name, dest="private", action="store_const", const=private, help=purpose)


def free_path(path: str, force: bool) -> Path:
    """A path to write to, without losing a file that is there."""
    target = Path(path).expanduser()
    if target.exists() and not force:
        raise PROMError(
            f"{target} already exists. Add --force to replace it, or choose another name."
        )
    return target


def free_picture(path: str, force: bool) -> Path:
    if not path.lower().endswith(".png"):
        raise PROMError(f"The picture is a PNG file, so '{path}' should end in .png.")
    return free_path(path, force)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], title: str = "", text_columns: int = 1
) -> None:
    """The first `text_columns` are flush left, and the figures after them flush right."""
    from rich import box  # here, so that the commands without tables start sooner
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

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
        cells = [_for_csv(cell) if isinstance(cell, str) else cell for cell in row]
        writer.writerow(f"'{cell}" if is_formula(cell) else cell for cell in cells)


def _for_csv(text: str) -> str:
    """CSV can quote tabs and line feeds, so a path that holds them still opens."""
    return re.sub(r"[^\t\n]+", lambda match: printable(match[0]), text)


def is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
