from types import SimpleNamespace

import pytest

from zoo.cli import process

TRIM, MMAP = -1, -3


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
