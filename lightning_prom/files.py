"""Read text as people save it, and write so that a crash never costs the earlier version."""

import errno
import hashlib
import json
import os
import secrets
from pathlib import Path

from lightning_prom.errors import PROMError

PathLike = str | os.PathLike[str]


def given_path(path: PathLike) -> Path:
    """For a path that may name a folder. `Path("")` would be the working folder."""
    if path == "":
        raise PROMError("The path is empty. Name a file or a folder, or '.' for the working one.")
    return Path(path).expanduser()


def write_atomically(path: PathLike, content: bytes | memoryview) -> Path:
    """Afterwards the path holds all of the new content, or whatever it held before."""
    path = Path(path).expanduser()
    target = path.resolve()  # write through a link instead of replacing it
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed; "
            f"{'free some space or ' * is_full}choose another path."
        ) from error
    return path


class WriteError(PROMError, OSError):
    """A file could not be written."""


def sha256_of(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def read_text(path: PathLike) -> str:
    """Read UTF-8, or the UTF-16 and UTF-32 that a byte-order mark announces."""
    path = Path(path).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise PROMError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        return content.decode(json.detect_encoding(content)).replace("\r\n", "\n")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise PROMError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from error


def read_lines(path: PathLike) -> list[str]:
    """The lines that are not blank, without the spaces around them."""
    return [line.strip() for line in read_text(path).splitlines() if line.strip()]
