"""Settings of the whole process, which a command may change and a library must not."""

import contextlib
import ctypes
import importlib.util
import logging
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zoo.cli.terminal import complain, printable

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIGHTNING_LOGGERS = (
    "lightning.fabric.utilities.seed",
    "lightning.pytorch.utilities.rank_zero",
    "pytorch_lightning.utilities.rank_zero",  # the one that is imported last logs for both
)
# Lightning's advice to authors of scripts. Its warnings have no categories that would tell these
# from the useful ones, and if one is reworded, it merely shows again.
_OF_NO_USE_HERE = (
    "The '.*_dataloader' does not have many workers",
    "The number of training batches",
    "Checkpoint directory .* exists",
    "`ModelCheckpoint.*could not find the monitored key",  # max_steps ended it before a validation
    "It is recommended to use `self.log",
    "Using `DistributedSampler` with the dataloaders",
    "You're resuming from a checkpoint that ended before",  # as after a signal
    "Total length of `list` across ranks is zero",
    ".*LeafSpec",
)


@contextlib.contextmanager
def tuned_and_quiet() -> Iterator[None]:
    keep_freed_memory()
    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS]
    with warnings.catch_warnings():
        warnings.showwarning = _show_in_one_line
        for message in _OF_NO_USE_HERE:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.addFilter(_is_worth_saying)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeFilter(_is_worth_saying)


def keep_freed_memory() -> None:
    """glibc returns large blocks to the system, and each step pays to fault them in again."""
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt, everything = ctypes.CDLL(None).mallopt, 2**31 - 1
    # Before 2.35, glibc refuses so high a threshold. The second setting alone would then stop it
    # from raising that threshold by itself, which is slower than doing nothing.
    if mallopt(_M_MMAP_THRESHOLD, everything):
        mallopt(_M_TRIM_THRESHOLD, everything)


def _show_in_one_line(message: Warning | str, *_: Any, **__: Any) -> None:
    complain("warning", message)


def _is_worth_saying(record: logging.LogRecord) -> bool:
    """Drops Lightning's own notes, such as its list of hardware, and keeps those of others."""
    record.msg = "\n".join(map(printable, record.getMessage().split("\n")))
    record.args = ()
    lightning = importlib.util.find_spec("lightning")
    homes = (lightning and lightning.submodule_search_locations) or []
    is_lightnings = any(Path(record.pathname).is_relative_to(home) for home in homes)
    return record.levelno > logging.INFO or not is_lightnings
