"""Take variants from nothing to published. The files in a variant's folder are its progress."""

import ctypes
import json
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.models.info import describe
from lightning_prom.models.variants import BUILDERS
from zoo.folders import WEIGHTS_FILE, final_checkpoint
from zoo.loading import load
from zoo.measuring import with_measured_accuracy
from zoo.publishing import Published, publish

_RECEIPT = "published.json"
_PR_SET_PDEATHSIG = 1
# Keeps a folder called zoo in the working folder from being taken for this package
_NOT_FROM_HERE = ["-P"] if sys.version_info >= (3, 11) else []


@dataclass(frozen=True)
class Build:
    data: Path
    out: Path
    options: Sequence[str]  # for prom fit, or with `teachers` for prom distill
    teachers: str | None
    namespace: str | None
    dataset: str | None
    license: str | None
    private: bool | None

    def packed(self, name: str) -> Path:
        """Train, evaluate and pack, unless that is done."""
        folder = self.out / name
        path = folder / WEIGHTS_FILE
        if not path.exists() and self.teachers:
            command = ["distill", "--teacher", teacher_for(name, self.teachers), "--model", name]
            command += ["--dataset", self.dataset] if self.dataset else []
            self._train([*command, *(["--license", self.license] if self.license else [])], folder)
        elif not path.exists():
            self._train(["fit", "--recipe", name], folder)
            model = load(final_checkpoint(folder))
            facts = describe(model).renamed(self.dataset, self.license)
            write_atomically(path, pack(model, with_measured_accuracy(model, facts, self.data)))
        return path

    def published(self, name: str) -> Published:
        """Publish, unless this very file has gone to this very repo."""
        path, receipt = self.packed(name), self.out / name / _RECEIPT
        job = {"repo": f"{self.namespace}/{name}", "local_sha256": sha256_of(path)}
        done = json.loads(receipt.read_bytes()) if receipt.exists() else {}
        if not job.items() <= done.items():
            done = job | publish(path, job["repo"], private=self.private)._asdict()
            write_atomically(receipt, json.dumps(done, indent=2).encode())
        return Published(*(done[field] for field in Published._fields))

    def _train(self, arguments: list[str], folder: Path) -> None:
        """In a process of its own, which DDP can relaunch and whose crash spares the others."""
        command = [sys.executable, *_NOT_FROM_HERE, "-m", "zoo", *arguments, "--resume"]
        command += ["--data", str(self.data), "--out", str(folder), *self.options]
        before = _end_with_parent if sys.platform == "linux" else None
        if status := subprocess.run(command, preexec_fn=before, check=False).returncode:
            raise PROMError(f"prom {arguments[0]} ended with status {status}; see its message.")


def teacher_for(variant: str, teachers: str) -> str:
    """For "auto", its float relative in torchvision, which has one width of MobileNetV2.

    >>> teacher_for("prom-mobilenetv2-1.5", "auto")
    'torchvision/mobilenet_v2'
    """
    return f"torchvision/{BUILDERS[variant][0]}" if teachers == "auto" else teachers


def _end_with_parent() -> None:
    """Or a killed build would leave its training running, beside the one that resumes it."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
