"""Run `prom` in a process of its own, which DDP can relaunch and whose crash spares the build."""

import ctypes
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from lightning_prom.errors import PROMError

# By its path, since `python -m zoo` would find a user's own zoo.py in the working folder first
_PROM = Path(__file__).parents[2] / "__main__.py"
_PR_SET_PDEATHSIG = 1


def run_prom(arguments: Sequence[str]) -> None:
    prepare = _end_with_parent if sys.platform == "linux" else None
    with subprocess.Popen([sys.executable, _PROM, *arguments], preexec_fn=prepare) as child:
        try:
            child.wait()
        except KeyboardInterrupt:
            child.wait()  # it has had the Ctrl-C too, and is saving a checkpoint
            raise
    if child.returncode:
        raise PROMError(f"prom {arguments[0]} ended with status {child.returncode}; see above.")


def _end_with_parent() -> None:
    """Or a killed build would leave its training running, beside the one that resumes it."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
