"""prom distill"""

import argparse
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from lightning_prom import Scheme, distill
from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.models.architectures import check_name
from lightning_prom.models.info import describe
from lightning_prom.runtime.folders import image_files
from lightning_prom.training.data.folders import existing_folder
from lightning_prom.training.data.identity import content_id
from zoo.cli import runs
from zoo.cli.common import Parser, device_settings, positive
from zoo.cli.disk import DiskSpaceCheck
from zoo.cli.first_weights import as_architecture
from zoo.cli.recording import Photos, Recorder, check_same_run, list_photos
from zoo.cli.stopping import stoppable
from zoo.cli.terminal import say
from zoo.filenames import LAST, LOGS, WEIGHTS_FILE
from zoo.loading import load
from zoo.manifest import Manifest, manifest_in
from zoo.model_files import locate
from zoo.sharing import public_part
from zoo.torch_files import read_torch_file

CIRCUMSTANCES = ("out", "resume", "device", "precision", "checkpoint_minutes")  # not recorded
SOURCES = ("teacher", "weights")

_MAY_MOVE = ("data", *SOURCES)  # what they hold is compared, not where they lie


def run(arguments: Sequence[str]) -> None:
    options = read_options(arguments)
    if not isinstance(options.resume, str) and not (options.teacher and options.data):
        raise PROMError("Name the teacher and the photos: --teacher MODEL --data FOLDER.")
    name = f"{options.model or Path(options.teacher or '').name}-distilled"
    earlier = options.resume and runs.folder_to_resume("distill", options.resume, options.out, name)
    with runs.claimed(str(earlier) if earlier else options.out, name, bool(earlier)) as folder:
        result = folder / WEIGHTS_FILE
        if earlier:
            _resume(options, folder)
        if not result.exists():
            _distill(options, folder)
        elif earlier:
            say(f"That run has finished. Its result is {result}.")
        else:
            raise PROMError(f"{result} already exists. Choose another --out.")


def check_is_run_of(arguments: Sequence[str], folder: Path, remedy: str) -> None:
    """Refuse a folder whose run these arguments would not make."""
    _check(read_options(arguments), folder, remedy)


def read_options(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser("distill", "The result is model.safetensors in the run's folder.")
    add = parser.add_argument
    add("--teacher", metavar="SOURCE", help="a variant, repo, file, timm/NAME or torchvision/NAME")
    add("--data", metavar="FOLDER", action="append", help="photos in any layout; may be repeated")
    add("--model", metavar="NAME", help="the student's architecture; by default the teacher's")
    add("--weights", metavar="SOURCE", help="start the student from these, not from the teacher")
    purpose = "of each ternary weight: 1 as in the paper, 2, 3, or by layer as '{GLOB: N, ...}'"
    add("--terms", type=_terms, metavar="N", help=purpose)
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
    purpose = "run although the photos lack some classes, which the student forgets"
    add("--only-covered-classes", action=argparse.BooleanOptionalAction, help=purpose)
    add("--lr-factor", type=float, metavar="X", help="scale the learning rates (default 1)")
    add("--dataset", metavar="NAME", help="a name for the photos, to record in the file")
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


def _terms(text: str) -> int | dict[str, int]:
    try:
        given = yaml.load(text, yaml.BaseLoader)  # which leaves all as text
        terms = {k: int(n) for k, n in given.items()} if isinstance(given, dict) else int(given)
        return Scheme(terms=terms).terms
    except (yaml.YAMLError, TypeError, ValueError):
        example = """'{"*": 2, "blocks.0.*": 3}'"""
        raise argparse.ArgumentTypeError(f"give 1, 2 or 3, or globs as in {example}") from None


def _resume(options: argparse.Namespace, folder: Path) -> None:
    """Fill in the run's saved settings, and check those that were given."""
    given = {key for key, value in _settings(options).items() if value is not None}
    if not given and (folder / WEIGHTS_FILE).exists():
        return  # a finished run no longer needs its teacher or its photos
    saved = manifest_in(folder).settings
    vars(options).update({key: value for key, value in saved.items() if key not in given})
    for key in SOURCES:
        if (path := Path(vars(options)[key] or "")).is_absolute() and not path.exists():
            raise PROMError(f"{path} is gone. Add --{key} with the place where it is now.")
    if runs.holds_a_run(folder):
        _check(options, folder, "start a new run with another --out")


def _check(options: argparse.Namespace, folder: Path, remedy: str) -> None:
    now, photos = _manifest_for(options), _photos_of(options)
    check_same_run(folder, manifest_in(folder), now, photos, _MAY_MOVE, remedy)


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    return {key: value for key, value in vars(options).items() if key not in CIRCUMSTANCES}


def _manifest_for(options: argparse.Namespace) -> Manifest:
    sources = {key: _identity(vars(options)[key]) for key in SOURCES}
    return Manifest("distill", _settings(options), sources)


def _identity(source: str | None) -> str | None:
    """A name stands for itself, and a path for what it holds now."""
    path = locate(source)[0] if source and Path(source).exists() else None
    return sha256_of(path)[:12] if path else source


def _photos_of(options: argparse.Namespace) -> Photos:
    """Those of a second or later folder have its number before their names."""
    photos: Photos = {}
    for number, root in enumerate(map(existing_folder, options.data), 1):
        own = list_photos({path: content_id(path) for path in image_files(root)}, root)
        prefix = f"{number}:" if number > 1 else ""
        photos |= {prefix + name: photo for name, photo in own.items()}
    return photos


def _distill(options: argparse.Namespace, folder: Path) -> None:
    manifest, checkpoint = _manifest_for(options), folder / LAST
    teacher = load(options.teacher, architecture=options.teacher_model or options.model)
    student: nn.Module | str | None = options.model
    if options.weights:
        student = load(options.weights, architecture=options.model)
        manifest = replace(manifest, base_data=public_part(describe(student)).data)
        if options.model:
            student = as_architecture(student, options.model, options.weights)
    if checkpoint.exists():
        read_torch_file(checkpoint)  # refuses one that is cut off or unsafe
        say(f"Resuming from {checkpoint}.")
    recorder = Recorder(folder, manifest)
    recorder.begin(_photos_of(options))
    timer = _TimedCheckpoints(checkpoint, options.checkpoint_minutes)
    given = {"image_size": options.teacher_size, "mean": options.mean, "std": options.std}
    with stoppable("distill", folder) as stopper:
        result = distill(
            teacher,
            options.data,
            student,
            terms=options.terms,
            minutes=options.minutes,
            steps=options.steps,
            image_size=options.image_size,
            batch_size=options.batch_size,
            reuse=options.reuse or 1,
            smallest_size=options.smallest_size,
            balance=not options.no_balance,
            only_covered_classes=bool(options.only_covered_classes),
            lr_factor=1 if options.lr_factor is None else options.lr_factor,
            preprocessing=given,
            ckpt_path=checkpoint if checkpoint.exists() else None,
            callbacks=[DiskSpaceCheck(folder, checkpoints=2), recorder, timer, stopper],
            **_trainer_options(options, folder),
        )
        if runs.is_first_process():
            description = describe(result).renamed(options.dataset, options.license)
            path = write_atomically(folder / WEIGHTS_FILE, pack(result, description))
            recorder.finish()
            say(f"The student is in {path}.")


def _trainer_options(options: argparse.Namespace, folder: Path) -> dict[str, Any]:
    device = device_settings(options.device or "auto")
    is_fast = runs.has_fast_bfloat16_on(device["accelerator"])
    return {
        "devices": "auto",
        **device,
        "precision": options.precision or ("bf16-mixed" if is_fast else "32"),
        "plugins": [runs.AtomicCheckpointIO()],
        "logger": CSVLogger(folder, name=LOGS),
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
