"""A training run: its folder, its checkpoints, and how its batch is spread over devices."""

import contextlib
import io
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only

from lightning_prom.errors import PROMError
from lightning_prom.files import write_atomically
from lightning_prom.training.checkpoints import CHECKPOINT_KEY
from lightning_prom.training.hardware import has_fast_bfloat16
from zoo.filenames import BEST, LAST, LOGS, WEIGHTS_FILE
from zoo.manifest import manifest_in, read_manifest


def run_folder(out: str | None, name: str, resume: bool) -> Path:
    """The folder asked for; or else the first free one under runs/, or the latest to resume."""
    if out is not None:
        folder = Path(out).expanduser()
        if holds_a_run(folder) and not resume:
            raise PROMError(f"{folder} already holds a run. Add --resume, or choose another --out.")
        return folder
    if resume:
        used = filter(holds_a_run, itertools.takewhile(Path.exists, _numbered(name)))
        if latest := [*used][-1:]:
            return latest[0]
    return next(folder for folder in _numbered(name) if not holds_a_run(folder))


def folder_to_resume(command: str, resume: str | bool, out: str | None, name: str) -> Path | None:
    """None if a bare --resume finds no run. A new one then starts, so a job can always pass it."""
    if isinstance(resume, bool):
        folder = run_folder(out, name, resume=True)
        if not holds_a_run(folder):
            return None
    else:
        folder = Path(resume).expanduser()
        folder = folder.parent if folder.name == LAST else folder
    if folder.is_file():
        raise PROMError(
            f"A run continues from its {LAST}, with --resume {folder.parent}. To start a new one "
            f"from this file, use --weights {folder}."
        )
    if out and Path(out).expanduser().resolve() != folder.resolve():
        raise PROMError(f"A run continues in its own folder, {folder}. Leave out --out.")
    if (own := manifest_in(folder).command) != command:
        raise PROMError(f"{folder} is a run of prom {own}. Use prom {own} --resume {folder}.")
    return folder


@contextlib.contextmanager
def claimed(out: str | None, name: str, resume: bool) -> Iterator[Path]:
    """A folder as `run_folder` chooses it, which no other run can take until the block ends.

    The system releases the lock if the process is killed. The other processes of a distributed
    run take none, since only the first one writes.
    """
    chosen = run_folder(out, name, resume)
    if not is_first_process():
        yield chosen
        return
    is_fixed = out is not None or resume
    for folder in [chosen] if is_fixed else _numbered(name):
        if not is_fixed and holds_a_run(folder):
            continue
        with _locked(folder) as is_ours:
            if is_ours and (resume or not holds_a_run(folder)):
                yield folder
                return
    raise PROMError(f"Another run is using {chosen}. Wait for it, or choose another --out.")


def is_first_process() -> bool:
    """Known before a Trainer exists, from what the launcher has put in the environment."""
    return getattr(rank_zero_only, "rank", 0) == 0 and os.environ.get("NODE_RANK", "0") == "0"


def holds_a_run(folder: Path) -> bool:
    """Whether it has anything that a new run would spoil."""
    if (folder / BEST).exists() or (folder / LAST).exists():
        return True
    manifest = read_manifest(folder) if (folder / WEIGHTS_FILE).exists() else None
    return bool(manifest and manifest.command == "distill")  # a short one has no checkpoint


def logged(folder: Path, name: str) -> list[Path]:
    """The files of that name from the run's start and from each resumption, in order."""
    paths = folder.glob(f"{LOGS}/version_*/{name}")
    return sorted(paths, key=lambda path: (len(path.parent.name), path.parent.name))


def latest_checkpoint(folder: Path) -> Path:
    """The last checkpoint, or the best one if that is all there is."""
    return folder / (LAST if (folder / LAST).exists() else BEST)


def checkpointers(folder: Path, monitor: str | None) -> list[ModelCheckpoint]:
    """`monitor` is None for a run without validation."""
    best = ModelCheckpoint(
        folder, "best", monitor, mode=direction_of(monitor), enable_version_counter=False
    )
    last = ModelCheckpoint(
        folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
    )
    return [best, last] if monitor else [last]


def direction_of(monitor: str | None) -> str:
    return "min" if monitor == "val/loss" else "max"


def has_fast_bfloat16_on(accelerator: str) -> bool:
    """Known before a Trainer exists, which takes the precision as an argument."""
    on_gpu = torch.cuda.is_available() and accelerator != "cpu"
    return has_fast_bfloat16(torch.device("cuda" if on_gpu else "cpu"))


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

    def __init__(self, stops_early: bool = False) -> None:
        super().__init__()
        self._stops_early = stops_early

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        stored = checkpoint.get(CHECKPOINT_KEY, {})
        if stored.get("chose_checkpoint") and Path(path).name == LAST and not self._stops_early:
            stored["chose_checkpoint"] = False  # the module cannot know which file it goes to
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(path, buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Lightning would forget the best score of a run that was moved, and replace best.ckpt."""
        checkpoint = super().load_checkpoint(path, *args, **kwargs)
        folder = Path(path).parent.resolve()
        for state in checkpoint.get("callbacks", {}).values():
            name = Path(state.get("best_model_path") or "").name
            if name in (BEST, LAST):
                moved = str(folder / name)
                scores = dict(zip([moved], state["best_k_models"].values(), strict=False))
                state.update(dirpath=str(folder), best_model_path=moved, best_k_models=scores)
                state["kth_best_model_path"] = moved if scores else ""
        return checkpoint


def _numbered(name: str) -> Iterator[Path]:
    name = re.sub(r"[^\w.-]+", "-", name).strip("-.")
    return (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether the lock was free. A process that holds it may take it again."""
    (folder / LOGS).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock((folder / LOGS / ".lock").resolve(), timeout=0, is_singleton=True)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(filelock.Timeout):
            stack.enter_context(lock)
        yield lock.is_locked
