"""Write files so that a crash or a full disk never costs the earlier version."""

import os
import secrets
from pathlib import Path

from lightning_prom.errors import PROMError

PathLike = str | os.PathLike[str]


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
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed; "
            "free some space or choose another path."
        ) from error
    return path


class WriteError(PROMError, OSError):
    """A file could not be written."""
