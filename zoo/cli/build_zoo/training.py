"""One training run of a build. The notes in its folder say what it was given and how far it is."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from lightning_prom.errors import PROMError
from lightning_prom.files import sha256_of
from zoo.cli.build_zoo.notes import read_notes, refuse_changes, write_notes
from zoo.cli.runs import holds_a_run
from zoo.model_files import WEIGHTS_FILE, final_checkpoint

_NOTES = "run.json"
_SECONDS_BETWEEN_NOTES = 5
_PR_SET_PDEATHSIG = 1
# By its path, since `python -m zoo` would find a user's own zoo.py in the working folder first
_PROM = Path(__file__).parents[2] / "__main__.py"


@dataclass(frozen=True)
class Run:
    """
    Attributes:
        command: "fit" or "distill", and its options.
        settings: All that decides its result, by name.
        needs: The runs whose results it takes, each under the name of the option.
        gpu: The name of the one that would train it now. It is noted, since minutes there go far.
    """

    folder: Path
    command: Sequence[str]
    settings: Mapping[str, Any]
    needs: Mapping[str, "Run"] = field(default_factory=dict)
    gpu: str | None = None

    @property
    def result(self) -> Path:
        is_fit = self.command[0] == "fit"
        return final_checkpoint(self.folder) if is_fit else self.folder / WEIGHTS_FILE

    @property
    def has_begun(self) -> bool:
        return bool(self.outcome) or holds_a_run(self.folder) or self.result.exists()

    @property
    def outcome(self) -> str | None:
        """The start of its result's SHA-256, once it has finished."""
        return self._notes().get("outcome")

    @property
    def cpu_seconds(self) -> float | None:
        """None unless all of it ran on a CPU, under a build that could count."""
        return self._notes().get("cpu_seconds")

    @property
    def gpu_used(self) -> str | None:
        """The last one that did any of its training."""
        return self._notes().get("gpu")

    def check(self) -> None:
        """Refuse to take a run with other settings for this one."""
        for run in self.needs.values():
            run.check()
        if self.has_begun and (notes := self._notes()):
            remedy = "Remove that folder to train it anew, or choose another --out."
            refuse_changes(self.folder, notes["settings"], self._settings(), remedy)

    def finish(self) -> None:
        """Train what is left of it, after the runs that it needs."""
        if self.outcome:
            return
        arguments = [*self.command, "--out", str(self.folder), "--resume"]
        for option, run in self.needs.items():
            run.finish()
            arguments += [f"--{option}", str(run.result)]
        earlier = self.cpu_seconds if self.has_begun else 0
        # Of a run that was begun by hand, only the command itself can tell whether it is this one.
        is_ours = bool(self._notes()) or not self.has_begun
        gpu = (self.gpu or self.gpu_used) if is_ours else None
        notes: dict[str, Any] = {"settings": self._settings(), "gpu": gpu}
        for seconds in run_prom(arguments):
            notes["cpu_seconds"] = None if seconds is None or earlier is None else earlier + seconds
            if is_ours:
                write_notes(self.folder / _NOTES, notes)
        write_notes(self.folder / _NOTES, notes | {"outcome": sha256_of(self.result)[:12]})

    def _settings(self) -> dict[str, Any]:
        taken = {option: run.outcome or "unfinished" for option, run in self.needs.items()}
        return {**self.settings, **taken}

    def _notes(self) -> dict[str, Any]:
        return read_notes(self.folder / _NOTES)


def run_prom(arguments: Sequence[str]) -> Iterator[float | None]:
    """In a process of its own, which DDP can relaunch and whose crash spares the other variants.

    While it runs, this yields its CPU time now and then, so that a killed build has noted it too.
    That is None where it is unknown, or where a GPU does the work.
    """
    command = [sys.executable, str(_PROM), *arguments]
    is_linux = sys.platform == "linux"
    counts = is_linux and not torch.cuda.is_available()
    with subprocess.Popen(command, preexec_fn=_end_with_parent if is_linux else None) as child:
        try:
            while child.poll() is None:
                yield _cpu_seconds(child.pid) if counts else None
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(_SECONDS_BETWEEN_NOTES)
        except KeyboardInterrupt:
            child.wait()  # it has had the Ctrl-C too, and is saving a checkpoint
            raise
    if child.returncode:
        raise PROMError(f"prom {arguments[0]} ended with status {child.returncode}; see above.")


def _cpu_seconds(pid: int) -> float:
    after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, after_name[11:15])) / os.sysconf("SC_CLK_TCK")  # utime to cstime


def _end_with_parent() -> None:
    """Or a killed build would leave its training running, beside the one that resumes it."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
