"""Settings of the whole process, which a command may change and a library must not."""

import contextlib
import ctypes
import logging
import platform
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIGHTNING_LOGGERS = ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed")
_OF_NO_USE_HERE = (
    "LightningCLI's args parameter",
    "The '.*_dataloader' does not have many workers",
    "The number of training batches",
    "Checkpoint directory .* exists",
    "`ModelCheckpoint.*could not find the monitored key",  # max_steps ended it before a validation
    "It is recommended to use `self.log",
    "Using `DistributedSampler` with the dataloaders",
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
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, 2**31 - 1)


def _show_in_one_line(message: Warning | str, *_: Any, **__: Any) -> None:
    print("warning:", *str(message).split(), file=sys.stderr)


def _is_worth_saying(record: logging.LogRecord) -> bool:
    """Drops Lightning's hardware roll call and its tips."""
    chatter = ("GPU available", "TPU available", "💡", "Seed set", "`Trainer", "Restor", "Using ")
    return record.levelno > logging.INFO or not record.getMessage().startswith(chatter)
