"""Reads the safetensors file around a packed network: one JSON entry, a version, two checksums."""

import contextlib
import hashlib
import io
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from lightning_prom.errors import PROMError, check_number
from lightning_prom.files import PathLike

FORMAT_VERSION = 4
ONE_TERM_VERSION = 3  # of a file that needs nothing newer, so that earlier releases open it
METADATA_KEY = "lightning_prom"  # the only key, since safetensors writes several in random order
MAX_HEADER_BYTES = 16_000_000
MAX_CLASSES = 200_000
BLANK_SHA256 = "0" * 64
GET_IT_AGAIN = "Download or export it again"

_DTYPES = {"I8": "i1", "U8": "u1", "F16": "<f2", "BF16": "<u2", "F32": "<f4", "F64": "<f8"}


class NewerFormat(PROMError):
    """A later release wrote the file."""


class Stored(NamedTuple):
    """A tensor as the file has it."""

    dtype: str
    shape: list[int]
    data: memoryview


class PackedFile(NamedTuple):
    content: bytes
    metadata: dict[str, Any]
    tensors: dict[str, Stored]

    def array(self, name: str) -> np.ndarray:
        """A tensor of codes or floats, not to be written to. bfloat16 becomes float32."""
        if name not in self.tensors:
            raise PROMError(f"it lacks the tensor {name}")
        dtype, shape, data = self.tensors[name]
        if dtype not in _DTYPES:
            raise PROMError(f"{name} has the type {dtype}, which is neither codes nor floats")
        values = np.frombuffer(data, _DTYPES[dtype])
        if values.size != math.prod(shape):
            raise PROMError(f"{name} has {values.size} values for the shape {shape}")
        if dtype == "BF16":
            values = (values.astype(np.uint32) << 16).view(np.float32)
        return values.reshape(shape)


def read(path: PathLike) -> PackedFile:
    """The file, with both checksums verified."""
    with _opened(path) as file:
        _header(file)  # before reading gigabytes of something else
        file.seek(0)
        return parse(file.read())


def read_metadata(path: PathLike) -> dict[str, Any]:
    """The verified metadata, without reading the tensors."""
    with _opened(path) as file:
        return _header(file)[0]


def parse(content: bytes) -> PackedFile:
    """Errors give the cause alone, for `reported` to complete."""
    metadata, table = _header(io.BytesIO(content))
    data = memoryview(content)[8 + _header_size(content) :]
    tensors = {
        name: Stored(entry["dtype"], entry["shape"], data[slice(*entry["data_offsets"])])
        for name, entry in table.items()
    }
    if digest({name: tensor.data for name, tensor in tensors.items()}) != metadata["sha256"]:
        raise PROMError("its tensors do not match their SHA-256, so it is damaged or was altered")
    return PackedFile(content, metadata, tensors)


def is_packed(path: Path) -> bool:
    """Whether a file claims to be a packed network."""
    try:
        with _opened(path) as file:
            size = _header_size(file.read(9))
            return METADATA_KEY in json.loads(b"{" + file.read(size - 1))["__metadata__"]
    except (OSError, PROMError):
        return False


def digest(tensors: Mapping[str, memoryview]) -> str:
    total = hashlib.sha256()
    for name in sorted(tensors):
        total.update(name.encode() + b"\0")
        total.update(tensors[name])
    return total.hexdigest()


@contextlib.contextmanager
def reported(path: PathLike, remedy: str = GET_IT_AGAIN) -> Iterator[None]:
    """Turns whatever goes wrong with a file's content into an error that names the file."""
    try:
        yield
    except NewerFormat as error:
        raise PROMError(f"Cannot load {path}: {error}. Upgrade lightning-prom.") from error
    except PROMError as error:
        raise PROMError(f"Cannot load {path}: {str(error).rstrip('.')}. {remedy}.") from error
    except MemoryError as error:
        raise PROMError(f"Cannot load {path}: it does not fit in memory.") from error
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise PROMError(
            f"Cannot load {path}: its metadata is malformed ({error!r}). {remedy}."
        ) from error


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[BinaryIO]:
    path = Path(path).expanduser()
    if not path.is_file():
        raise PROMError(f"There is no file {path}. Check the path.")
    with reported(path), path.open("rb", buffering=0) as file:
        yield file


def _header(file: BinaryIO) -> tuple[dict[str, Any], dict[str, Any]]:
    """The metadata and the table of tensors, with all that can be checked without their data."""
    size = _header_size(file.read(9))
    try:
        table = json.loads(b"{" + file.read(size - 1))
    except ValueError as error:
        raise PROMError(f"it is truncated or damaged ({error})") from error
    metadata = _verified((table.pop("__metadata__", None) or {}).get(METADATA_KEY))
    data_size = file.seek(0, io.SEEK_END) - 8 - size
    _check_offsets(table, data_size)
    if (classes := metadata.get("num_classes")) is not None:
        # Version 0.1.0 wrote any number, but each class has at least a byte of weights.
        check_number("num_classes", classes, 0, max(MAX_CLASSES, data_size), whole=True)
    return metadata, table


def _header_size(start: bytes) -> int:
    size = int.from_bytes(start[:8], "little")
    if start[8:9] != b"{" or size == 0:
        raise PROMError("it is not a safetensors file")
    if size > MAX_HEADER_BYTES:
        raise PROMError(f"its header claims {size:,} bytes, and the limit is {MAX_HEADER_BYTES:,}")
    return size


def _check_offsets(table: dict[str, Any], data_size: int) -> None:
    """The tensors must fill the data exactly, without gaps or overlaps."""
    position = 0
    for name, entry in sorted(table.items(), key=lambda item: item[1]["data_offsets"]):
        start, end = entry["data_offsets"]
        if not position == start <= end <= data_size:
            raise PROMError(f"it is truncated or damaged at the tensor {name}")
        position = end
    if position != data_size:
        raise PROMError("it is damaged, with bytes after its last tensor")


def _verified(text: str | None) -> dict[str, Any]:
    if text is None:
        raise PROMError("it is a safetensors file, but not one that save_packed wrote")
    metadata = json.loads(text)
    if (version := metadata["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise NewerFormat(
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}"
        )
    claimed = metadata["metadata_sha256"]
    if hashlib.sha256(text.replace(claimed, BLANK_SHA256, 1).encode()).hexdigest() != claimed:
        raise PROMError("its metadata does not match its SHA-256, so it is damaged or was altered")
    return metadata
