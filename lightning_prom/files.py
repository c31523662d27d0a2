"""Read text as people save it, and write so that a crash never costs the earlier version."""

import contextlib
import errno
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from lightning_prom.errors import PROMError

PathLike = str | os.PathLike[str]


def given_path(path: PathLike) -> Path:
    """For a path that may name a folder. `Path("")` would be the working folder."""
    if path == "":
        raise PROMError("The path is empty. Name a file or a folder, or '.' for the working one.")
    return Path(path).expanduser()


def write_atomically(path: PathLike, content: bytes | memoryview, replace: bool = True) -> Path:
    """Afterwards the path holds all of the new content, or whatever it held before.

    Without `replace`, a file at the path is kept, even one that appears during the write.
    """
    path = Path(path).expanduser()
    target = path.resolve()  # write through a link instead of replacing it
    with _reported(path), _draft_in(target.parent) as draft:
        _write(draft, content)
        if not replace:
            try:
                target.touch(exist_ok=False)  # of several writers, only one can
            except FileExistsError as error:
                raise _taken(path) from error
        draft.replace(target)
    return path


def write_folder(path: PathLike, files: Mapping[str, bytes], replace: bool = True) -> Path:
    """Writes all of the files, by their paths in the folder, or none. Other files there stay."""
    path = Path(path).expanduser()
    target = path.resolve()
    updates = replace and target.exists()
    with _reported(path), _draft_in(target if updates else target.parent) as draft:
        for name, content in files.items():
            (draft / "new" / name).parent.mkdir(parents=True, exist_ok=True)
            _write(draft / "new" / name, content)
        if updates:
            _move_in(draft, files, target)
            return path
        try:
            (draft / "new").rename(target)  # which never replaces a folder that holds files
        except OSError as error:
            raise (_taken(path) if target.exists() else error) from None
    return path


def _move_in(draft: Path, names: Iterable[str], folder: Path) -> None:
    """The earlier files wait in the draft, and go back if a move fails."""
    with contextlib.ExitStack() as undo:
        for number, name in enumerate(names):
            target, earlier = folder / name, draft / str(number)
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_file():
                target.replace(earlier)
                undo.callback(earlier.replace, target)
            (draft / "new" / name).replace(target)
            undo.callback(target.unlink)
        undo.pop_all()


def _write(path: Path, content: bytes | memoryview) -> None:
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def _draft_in(folder: Path) -> Iterator[Path]:
    """A free path, which is cleared afterwards.

    Every writer shares a lock on the folder, which ends with its process. So whoever can have the
    lock alone knows that the drafts there were left by killed writes.
    """
    folder.mkdir(parents=True, exist_ok=True)
    earlier = [*folder.glob(f".{12 * '[0-9a-f]'}.part")]
    with _locked(folder, alone=True) if earlier else contextlib.nullcontext() as is_alone:
        for abandoned in earlier if is_alone else ():
            _remove(abandoned)
    draft = folder / f".{secrets.token_hex(6)}.part"
    with _locked(folder, alone=False):
        try:
            yield draft
        finally:
            _remove(draft)


@contextlib.contextmanager
def _locked(folder: Path, alone: bool) -> Iterator[bool]:
    """Whether the lock was free. Windows has none for folders, nor have some file systems."""
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            is_held = True
        except (ImportError, OSError):
            is_held = False
        yield is_held


def _remove(draft: Path) -> None:
    shutil.rmtree(draft, ignore_errors=True)
    with contextlib.suppress(OSError):
        draft.unlink()


def _taken(path: Path) -> PROMError:
    return PROMError(
        f"{path} was written by something else meanwhile, and is left as it is. Choose another "
        "name."
    )


@contextlib.contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed; "
            f"{'free some space or ' * is_full}choose another path."
        ) from error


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


def megabytes(size: float) -> str:
    """A number of bytes as text, which never rounds a small one to nothing.

    >>> megabytes(3_572_331), megabytes(2_326)
    ('3.57 MB', '0.0023 MB')
    """
    return f"{size / 1e6:{'.2f' if size >= 100_000 else '.2g'}} MB"
