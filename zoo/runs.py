"""A training run: its folder, its checkpoints, and how its batch is spread over devices."""

import io
import itertools
import re
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lightning_prom.errors import PROMError
from lightning_prom.files import write_atomically

BEST, LAST = "best.ckpt", "last.ckpt"


def run_folder(out: str | None, name: str, resume: bool) -> Path:
    """The folder asked for; or else the first free one under runs/, or the latest to resume."""
    if out is not None:
        folder = Path(out).expanduser()
        if _holds_a_run(folder) and not resume:
            raise PROMError(f"{folder} already holds a run. Add --resume, or choose another --out.")
        return folder
    name = re.sub(r"[^\w.-]+", "-", name).strip("-.")
    folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    latest = None
    while _holds_a_run(folder := next(folders)):
        latest = folder
    return latest if resume and latest else folder


def final_checkpoint(folder: Path) -> Path:
    """The best checkpoint, or the last one of a run without validation."""
    return folder / (BEST if (folder / BEST).exists() else LAST)


def checkpointers(folder: Path, validates: bool) -> list[ModelCheckpoint]:
    best = ModelCheckpoint(folder, "best", "val/top1", mode="max", enable_version_counter=False)
    last = ModelCheckpoint(
        folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
    )
    return [best, last] if validates else [last]


def split_batch(total: int, most_per_device: int, devices: int) -> tuple[int, int]:
    """The batch per device and the batches per optimizer step that come nearest to `total`.

    >>> split_batch(256, 32, devices=2), split_batch(256, 32, devices=16)
    ((32, 4), (16, 1))
    """
    share = total / devices
    sizes = range(max(min(most_per_device, int(share)) // 2, 1), most_per_device + 1)
    options = [(size, max(round(share / size), 1)) for size in reversed(sizes)]
    return min(options, key=lambda option: abs(option[0] * option[1] - share))


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning copies from the system's temporary folder, which a kill can cut short."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(path, buffer.getbuffer())


def _holds_a_run(folder: Path) -> bool:
    return (folder / BEST).exists() or (folder / LAST).exists()
