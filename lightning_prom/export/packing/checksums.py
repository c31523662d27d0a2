"""Writes the file that runtime/container.py reads."""

import hashlib
import json
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from lightning_prom.errors import PROMError
from lightning_prom.runtime.container import (
    BLANK_SHA256,
    MAX_HEADER_BYTES,
    METADATA_KEY,
    ONE_TERM_VERSION,
    digest,
)


def with_checksums(tensors: dict[str, Tensor], metadata: dict[str, Any]) -> bytes:
    """A safetensors file with both checksums, and a version unless the metadata has its own."""
    tensors = {
        name: tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in tensors.items()
    }
    data = {name: t.flatten().view(torch.uint8).numpy().data for name, t in tensors.items()}
    checksums = {
        "format_version": ONE_TERM_VERSION,
        "sha256": digest(data),
        "metadata_sha256": BLANK_SHA256,
    }
    text = json.dumps(checksums | metadata, separators=(",", ":"), allow_nan=False)
    text = text.replace(BLANK_SHA256, hashlib.sha256(text.encode()).hexdigest(), 1)
    content = safetensors.torch.save(tensors, {METADATA_KEY: text})
    if int.from_bytes(content[:8], "little") > MAX_HEADER_BYTES:
        raise PROMError(f"The metadata exceeds {MAX_HEADER_BYTES:,} bytes. Shorten the labels.")
    return content
