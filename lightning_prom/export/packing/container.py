"""The safetensors file around a packed network: one JSON entry, a version and two checksums."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from lightning_prom.errors import PROMError

FORMAT_VERSION = 1
METADATA_KEY = "lightning_prom"  # the only key, since safetensors writes several in random order
MAX_HEADER_BYTES = 16_000_000

_BLANK = "0" * 64


def serialize(tensors: dict[str, Tensor], metadata: dict[str, Any]) -> bytes:
    tensors = {
        name: tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in tensors.items()
    }
    seals = {
        "format_version": FORMAT_VERSION,
        "sha256": _digest(tensors),
        "metadata_sha256": _BLANK,
    }
    text = json.dumps(seals | metadata, separators=(",", ":"), allow_nan=False)
    text = text.replace(_BLANK, hashlib.sha256(text.encode()).hexdigest(), 1)
    content = safetensors.torch.save(tensors, {METADATA_KEY: text})
    if int.from_bytes(content[:8], "little") > MAX_HEADER_BYTES:
        raise PROMError(f"The metadata exceeds {MAX_HEADER_BYTES:,} bytes. Shorten the labels.")
    return content


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the metadata, both verified. Errors give the cause without the path."""
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] != b"{":
        raise PROMError("it is not a safetensors file")
    if (size := int.from_bytes(start[:8], "little")) > MAX_HEADER_BYTES:
        raise PROMError(f"its header claims {size:,} bytes, and the limit is {MAX_HEADER_BYTES:,}")
    try:
        with safetensors.safe_open(path, "pt") as opened:
            metadata = _verified((opened.metadata() or {}).get(METADATA_KEY))
            tensors = {name: opened.get_tensor(name) for name in opened.offset_keys()}
    except safetensors.SafetensorError as error:
        raise PROMError(f"it is truncated or damaged ({error})") from error
    if _digest(tensors) != metadata["sha256"]:
        raise PROMError("its tensors do not match their SHA-256, so it is damaged or was altered")
    return tensors, metadata


def is_packed(path: Path) -> bool:
    """Whether this safetensors file claims to be a packed network."""
    try:
        with safetensors.safe_open(path, "pt") as opened:
            return METADATA_KEY in (opened.metadata() or {})
    except (safetensors.SafetensorError, OSError):
        return False


def _verified(text: str | None) -> dict[str, Any]:
    if text is None:
        raise PROMError("it is a safetensors file, but not one that save_packed wrote")
    metadata = json.loads(text)
    if (version := metadata["format_version"]) != FORMAT_VERSION:
        raise NewerFormat(
            f"it has format version {version}, and this release reads {FORMAT_VERSION}"
        )
    claimed = metadata["metadata_sha256"]
    if hashlib.sha256(text.replace(claimed, _BLANK, 1).encode()).hexdigest() != claimed:
        raise PROMError("its metadata does not match its SHA-256, so it is damaged or was altered")
    return metadata


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode() + b"\0")
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


class NewerFormat(PROMError):
    """A later release wrote the file."""
