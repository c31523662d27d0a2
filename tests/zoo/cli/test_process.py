from types import SimpleNamespace

import pytest
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_info
from lightning_utilities.core import rank_zero

from lightning_prom import PROMCallback
from zoo.cli import process

TRIM, MMAP = -1, -3


def test_lightnings_own_notes_are_dropped_and_ours_are_made_printable(caplog, monkeypatch):
    callback = PROMCallback()  # its imports decide which logger Lightning uses
    monkeypatch.setattr(rank_zero.log, "handlers", [caplog.handler])
    monkeypatch.setattr(rank_zero.log, "propagate", False)
    with process.tuned_and_quiet():
        Trainer(callbacks=callback, logger=False)
        rank_zero_info("photos\x1b[2J")
    assert caplog.messages == [r"photos\x1b[2J"]


@pytest.mark.parametrize(("limit", "expected"), [(2**25, set()), (2**31, {TRIM, MMAP})])
def test_the_allocator_is_tuned_wholly_or_not_at_all(monkeypatch, limit, expected):
    """Before 2.35, glibc refuses a threshold for mmap above 32 MiB."""

    def mallopt(option, value):
        if option == MMAP and value > limit:
            return 0
        changed.add(option)
        return 1

    changed = set()
    monkeypatch.setattr(process.platform, "libc_ver", lambda: ("glibc", ""))
    monkeypatch.setattr(process.ctypes, "CDLL", lambda _: SimpleNamespace(mallopt=mallopt))
    process.keep_freed_memory()
    assert changed == expected
