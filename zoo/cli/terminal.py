"""Text for a terminal. Names of files and classes come from anywhere, and must not steer it."""

import difflib
import io
import re
import sys
from collections.abc import Iterable

# Control characters, bytes that were not UTF-8, and marks that reverse the direction of a line
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
_CLOSE_ENOUGH = 0.66


def print_any_character() -> None:
    """What the output's encoding lacks becomes an escape. Windows redirects output as cp1252."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    r"""Characters that could steer a terminal become their escapes. All others stay.

    >>> print(printable("café\x1b[2J"))
    café\x1b[2J
    """
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(line: str) -> None:
    print(printable(line), flush=True)


def complain(kind: str, message: object) -> None:
    """One line on standard error."""
    line = re.sub(r"\s*\n\s*", " ", str(message).strip())
    print(printable(f"{kind}: {line}"), file=sys.stderr)


def nearest(word: str, valid: Iterable[str]) -> str | None:
    """The name that the word is probably a misspelling of."""
    return next(iter(difflib.get_close_matches(word, list(valid), 1, _CLOSE_ENOUGH)), None)
