"""What the programs of one network share: kernels, C memory and threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NoReturn, TypeVar

import numpy as np

from lightning_prom.errors import PROMError, listing
from lightning_prom.runtime import native

Item = TypeVar("Item")

KEPT_BYTES = 64_000_000  # an idle workspace keeps this much, to spare the next image the allocating


def check_threads(threads: object) -> None:
    if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
        raise PROMError(f"threads must be a positive whole number, not {threads!r}.")


class Backend:
    """`kernels` is a name, or None for the fastest."""

    def __init__(self, kernels: str | None, threads: int) -> None:
        check_threads(threads)
        available = native.available_kernels()
        if kernels is None and not available:
            raise PROMError(native.NOT_BUILT)
        self.name = next(iter(available)) if kernels is None else kernels
        if self.name not in available:
            remedy = f"Choose from {listing(available)}." if available else native.NOT_BUILT
            raise PROMError(f"There are no {kernels!r} kernels for this CPU. {remedy}")
        self.kernels = available[self.name]
        self.threads = threads
        self._idle: list[tuple[np.ndarray, np.ndarray]] = []  # a workspace and a team
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process, since a fork has no threads

    @contextmanager
    def workspace(self, size: int, threads: int = 1) -> Iterator[tuple[np.ndarray, int | None]]:
        """Memory that no other caller has meanwhile, and a team if there are threads to help."""
        library = native.library()
        try:
            workspace, team = self._idle.pop()  # which is atomic, as is append
        except IndexError:
            workspace, team = memory(0), memory(library.prom_team_bytes())
            team.fill(0)
        if workspace.size < size:
            workspace = memory(size)
        address = team.ctypes.data if threads > 1 else None
        try:
            if address:
                library.prom_set_threads(address, threads)
            for number in range(1, threads):
                self._pool().submit(_help, team, number)
            yield workspace, address
        finally:
            if address:
                library.prom_set_threads(address, 1)
            self._idle.append((workspace if workspace.size <= KEPT_BYTES else memory(0), team))

    def each(self, function: Callable[[Item], None], items: Sequence[Item]) -> None:
        """The caller works too, and whichever thread is free takes the next item."""
        queue = iter(items)

        def work() -> None:
            for item in queue:
                function(item)

        workers = [self._pool().submit(work) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            work()
        finally:
            for _ in queue:  # after an error or Ctrl-C, leave the workers nothing more to do
                pass
        for worker in workers:
            if not worker.cancel():  # it may still be waiting behind another caller's work
                worker.result()

    def _pool(self) -> ThreadPoolExecutor:
        if (process := os.getpid()) not in self._pools:
            self._pools[process] = ThreadPoolExecutor(self.threads - 1, "prom-engine")
        return self._pools[process]

    def __getstate__(self) -> NoReturn:
        raise PROMError("An Engine or a Model cannot be copied or pickled. Build another.")


def memory(size: int) -> np.ndarray:
    """Bytes that start where the C library needs them to."""
    try:
        block = np.empty(size + native.ALIGNMENT, np.uint8)
    except MemoryError as error:
        raise MemoryError(
            f"The engine needs {size / 1e6:,.0f} MB. Use smaller images or fewer threads."
        ) from error
    return block[-block.ctypes.data % native.ALIGNMENT :][:size]


def _help(team: np.ndarray, number: int) -> None:
    """It takes the array, so that a helper that starts late keeps that memory alive."""
    native.library().prom_help(team.ctypes.data, number)
