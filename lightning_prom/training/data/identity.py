"""Know a photo by its content, whatever its name, its folder and its label."""

import hashlib
import os

from lightning_prom.files import PathLike

UNREADABLE = 0

_BLOCK = 4096
_JPEG_OR_PNG = (b"\xff\xd8\xff", b"\x89PNG")


def content_id(path: PathLike) -> int:
    """An evenly spread 64-bit hash of a file, or `UNREADABLE` for one that is empty or missing.

    A change to a JPEG or a PNG nearly always alters its size or the compressed bytes that follow,
    so three blocks of a large one stand for it. Other formats may hold raw pixels, and are read
    whole. Runs store these values, so they can never change.
    """
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123, as a Path takes longer
            size, content = os.fstat(file.fileno()).st_size, file.read(_BLOCK)
            if size > 4 * _BLOCK and content.startswith(_JPEG_OR_PNG):
                for start in (size // 2, size - _BLOCK):
                    file.seek(start)
                    content += file.read(_BLOCK)
            elif size > len(content):
                content += file.readall()
    except OSError:  # the loader names the file
        return UNREADABLE
    return hash_of(size.to_bytes(8, "big") + content) if content else UNREADABLE


def hash_of(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:8], "big")
