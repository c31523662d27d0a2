"""prom distill"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from lightning_prom import distill
from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import read_text, write_atomically
from lightning_prom.models.architectures import check_name
from lightning_prom.models.info import describe
from lightning_prom.training.hardware import has_fast_bfloat16
from zoo.cli import runs
from zoo.cli.common import Parser, device_settings, positive
from zoo.cli.disk import DiskSpaceCheck
from zoo.cli.first_weights import as_architecture
from zoo.cli.stopping import stoppable
from zoo.cli.terminal import say
from zoo.loading import load
from zoo.model_files import DISTILL_SETTINGS, LAST, WEIGHTS_FILE
from zoo.torch_files import read_torch_file

_NOT_SAVED = ("out", "resume", "device", "precision", "checkpoint_minutes")


def run(arguments: Sequence[str]) -> None:
    options = read_options(arguments)
    if isinstance(options.resume, str):
        options.out = _folder_to_resume(options)
    elif not (options.teacher and options.data):
        raise PROMError("Name the teacher and the photos: --teacher MODEL --data FOLDER.")
    name = f"{options.model or Path(options.teacher or '').name}-distilled"
    resumes = options.resume is not False
    with runs.claimed(options.out, name, resumes) as folder:
        last = folder / LAST
        _refuse_a_run_of_fit(folder)
        if resumes and (folder / DISTILL_SETTINGS).exists():
            _take_saved(options, folder)
        if (result := folder / WEIGHTS_FILE).exists():
            if not resumes:
                raise PROMError(f"{result} already exists. Choose another --out.")
            say(f"That run has finished. Its result is {result}.")
            return
        _distill(options, folder, last if resumes and last.exists() else None)


def read_options(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser("distill", "The result is model.safetensors in the run's folder.")
    add = parser.add_argument
    add("--teacher", metavar="SOURCE", help="a variant, repo, file, timm/NAME or torchvision/NAME")
    add("--data", metavar="FOLDER", action="append", help="photos in any layout; may be repeated")
    add("--model", metavar="NAME", help="the student's architecture; by default the teacher's")
    add("--weights", metavar="SOURCE", help="start the student from these, not from the teacher")
    add("--teacher-model", metavar="NAME", help="the architecture, if --teacher is a state dict")
    add("--teacher-size", type=positive, metavar="N", help="its input's side, if it records none")
    add("--mean", type=float, nargs="+", metavar="X", help="likewise, of each channel, from 0 to 1")
    add("--std", type=float, nargs="+", metavar="X", help="likewise")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--minutes", type=float, help="the time for everything (default 30)")
    length.add_argument("--steps", type=positive, help="a number of steps instead")
    add("--image-size", type=positive, metavar="N", help="of the crops that the student sees")
    add("--batch-size", type=positive, metavar="N", help="crops per step on each device")
    add("--reuse", type=positive, metavar="N", help="show each crop N times; for small students")
    add("--smallest-size", type=positive, metavar="N", help="begin with crops shrunk to N px")
    add("--no-balance", action="store_true", default=None, help="draw all photos equally often")
    add("--lr-factor", type=float, metavar="X", help="scale the learning rates (default 1)")
    add("--dataset", metavar="NAME", help="the photos' name, in place of their folder's")
    add("--license", help="terms to add to those of the teacher and the starting weights")
    add("--device", metavar="NAME", help="cpu, cuda, cuda:N or mps; by default the fastest")
    add("--precision", choices=("32", "bf16-mixed"), help="bf16-mixed where it is fast, or 32")
    add("--checkpoint-minutes", type=float, default=5, metavar="N", help="between checkpoints")
    add("--out", metavar="FOLDER", help="the run's folder; by default a new one under runs/")
    add("--resume", nargs="?", const=True, default=False, metavar="RUN", help="continue that run")
    options = parser.read(arguments)
    for name in filter(None, (options.model, options.teacher_model)):
        check_name(name)
    if not 0 < options.checkpoint_minutes < 1e6:
        parser.error("--checkpoint-minutes must be a positive number")
    # Absolute, so that the run can be resumed from anywhere
    options.data = options.data and [str(Path(p).expanduser().absolute()) for p in options.data]
    for key in ("teacher", "weights"):
        if (source := vars(options)[key]) and (path := Path(source).expanduser()).exists():
            vars(options)[key] = str(path.absolute())
    return options


def uses_cuda(options: argparse.Namespace) -> bool:
    return torch.cuda.is_available() and (options.device or "").lower() != "cpu"


def _folder_to_resume(options: argparse.Namespace) -> str:
    folder = Path(options.resume).expanduser()
    folder = folder.parent if folder.name == LAST else folder
    _refuse_a_run_of_fit(folder)
    if not (folder / DISTILL_SETTINGS).exists():
        raise PROMError(f"{options.resume} holds no run of prom distill. Check the path.")
    if options.out and Path(options.out).expanduser().resolve() != folder.resolve():
        raise PROMError(f"A run continues in its own folder, {folder}. Leave out --out.")
    return str(folder)


def _refuse_a_run_of_fit(folder: Path) -> None:
    if runs.holds_a_run(folder) and not runs.is_distillation(folder):
        raise PROMError(f"{folder} is a run of prom fit. Use prom fit --resume {folder}.")


def _distill(options: argparse.Namespace, folder: Path, checkpoint: Path | None) -> None:
    teacher = load(options.teacher, architecture=options.teacher_model or options.model)
    student: nn.Module | str | None = options.model
    if options.weights:
        student = load(options.weights, architecture=options.model)
        if options.model:
            student = as_architecture(student, options.model, options.weights)
    if checkpoint:
        read_torch_file(checkpoint)  # refuses one that is cut off or unsafe
        say(f"Resuming from {checkpoint}.")
    elif runs.is_first_process():
        saved = {key: value for key, value in vars(options).items() if key not in _NOT_SAVED}
        write_atomically(folder / DISTILL_SETTINGS, json.dumps(saved, indent=2).encode())
    given = {"image_size": options.teacher_size, "mean": options.mean, "std": options.std}
    with stoppable("distill", folder) as stopper:
        result = distill(
            teacher,
            options.data,
            student,
            minutes=options.minutes,
            steps=options.steps,
            image_size=options.image_size,
            batch_size=options.batch_size,
            reuse=options.reuse or 1,
            smallest_size=options.smallest_size,
            balance=not options.no_balance,
            lr_factor=1 if options.lr_factor is None else options.lr_factor,
            preprocessing=given,
            ckpt_path=checkpoint,
            callbacks=[
                DiskSpaceCheck(folder, checkpoints=2),
                _TimedCheckpoints(folder / LAST, options.checkpoint_minutes),
                stopper,
            ],
            **_trainer_options(options, folder),
        )
        if runs.is_first_process():
            facts = describe(result).renamed(options.dataset, options.license)
            path = write_atomically(folder / WEIGHTS_FILE, pack(result, facts))
            say(f"The student is in {path}.")


def _trainer_options(options: argparse.Namespace, folder: Path) -> dict[str, Any]:
    is_fast = has_fast_bfloat16(torch.device("cuda" if uses_cuda(options) else "cpu"))
    return {
        "devices": "auto",
        **(device_settings(options.device) if options.device else {}),
        "precision": options.precision or ("bf16-mixed" if is_fast else "32"),
        "plugins": [runs.AtomicCheckpointIO()],
        "logger": CSVLogger(folder, name=runs.LOGS),
        "enable_progress_bar": sys.stdout.isatty(),
    }


class _TimedCheckpoints(Checkpoint):
    """ModelCheckpoint would object if a resumed run has another interval.

    There is none at the end, where it could take the disk's last room from the finished student.
    """

    def __init__(self, path: Path, minutes: float) -> None:
        self._path, self._seconds, self._saved = path, 60 * minutes, time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.strategy.broadcast(time.monotonic() > self._saved + self._seconds):
            trainer.save_checkpoint(self._path, weights_only=False)
            self._saved = time.monotonic()


def _take_saved(options: argparse.Namespace, folder: Path) -> None:
    """Fill in the run's settings. Files that have moved may be given anew; distill checks them."""
    try:
        saved = dict(json.loads(read_text(folder / DISTILL_SETTINGS)))
    except (ValueError, TypeError) as error:
        raise PROMError(
            f"{folder / DISTILL_SETTINGS} is damaged ({error}). Start a new run."
        ) from error
    if options.data and not all(Path(path).exists() for path in saved["data"]):
        saved["data"] = options.data
    for key in ("teacher", "weights"):
        path = Path(saved.get(key) or "")
        if path.is_absolute() and not path.exists() and not (folder / WEIGHTS_FILE).exists():
            if vars(options)[key] in (None, saved[key]):
                raise PROMError(f"{path} is gone. Add --{key} with the place where it is now.")
            saved[key] = vars(options)[key]
    conflicts = [
        f"--{key.replace('_', '-')} was {saved.get(key)} and is now {given}"
        for key, given in vars(options).items()
        if key not in _NOT_SAVED and given not in (None, saved.get(key))
    ]
    if conflicts and runs.holds_a_run(folder):
        raise PROMError(
            f"Cannot resume {folder} with other settings: {'; '.join(conflicts)}. "
            f"Use --resume {folder} alone to continue it, or choose another --out."
        )
    vars(options).update({k: v for k, v in saved.items() if vars(options).get(k) is None})
