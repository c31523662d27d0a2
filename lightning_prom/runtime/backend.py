"""What the programs of one network share: kernels, C memory and threads."""

import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NoReturn, TypeVar

import numpy as np

from lightning_prom.errors import PROMError, listing
from lightning_prom.runtime import native
from lightning_prom.runtime.operations import Convolution

Item = TypeVar("Item")
Result = TypeVar("Result")

KEPT_BYTES = 64_000_000  # an idle workspace keeps this much, to spare the next image the allocating


def check_threads(threads: object) -> None:
    if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
        raise PROMError(f"threads must be a positive whole number, not {threads!r}.")


class Backend:
    """`kernels` is a name, or None for the fastest. C memory lives as long as the backend."""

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
        self.slots = 0  # the most that any program needs
        self._idle: list[int] = []
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process, since a fork has no threads

    def pack(self, operation: Convolution) -> int:
        """The address of a new layer."""
        dtype = np.float32 if operation.is_float else np.int8
        weights = np.require(np.asarray(operation.weights), dtype, ["C_CONTIGUOUS", "ALIGNED"])
        per_channel = operation.per_channel()
        description = native.Convolution(
            operation.inputs,
            operation.outputs,
            operation.groups,
            operation.rows,
            operation.columns,
            *(array.ctypes.data for array in (weights, *per_channel)),
            operation.ceiling,
            weights.ctypes.data if operation.is_float else None,
        )
        library = native.library()
        return self._own(library.prom_layer_new(self.kernels, description), library.prom_layer_free)

    @contextmanager
    def workspace(self, threads: int = 1) -> Iterator[int]:
        """One that no other caller has meanwhile, with `threads` − 1 threads to help in it."""
        library = native.library()
        try:
            workspace = self._idle.pop()  # which is atomic, as is append
        except IndexError:
            address = library.prom_workspace_new(self.kernels, self.slots)
            workspace = self._own(address, library.prom_workspace_free)
        try:
            library.prom_set_threads(workspace, threads)
            for _ in range(threads - 1):
                self._pool().submit(self._help, workspace)
            yield workspace
        finally:
            library.prom_set_threads(workspace, 1)
            if library.prom_workspace_bytes(workspace) > KEPT_BYTES:
                library.prom_workspace_shrink(workspace)
            self._idle.append(workspace)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The caller works too, and whichever thread is free takes the next item."""
        queue, results = enumerate(items), {}

        def work() -> None:
            for index, item in queue:
                results[index] = function(item)

        workers = [self._pool().submit(work) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            work()
        finally:
            for _ in queue:  # after an error or Ctrl-C, leave the workers nothing more to do
                pass
        for worker in workers:
            if not worker.cancel():  # it may still be waiting behind another caller's work
                worker.result()
        return [results[index] for index in range(len(items))]

    def _help(self, workspace: int) -> None:
        """A method, so that a helper that starts late keeps the workspace's owner alive."""
        native.library().prom_help(workspace)

    def _pool(self) -> ThreadPoolExecutor:
        if (process := os.getpid()) not in self._pools:
            self._pools[process] = ThreadPoolExecutor(self.threads - 1, "prom-engine")
        return self._pools[process]

    def _own(self, address: int | None, free: Callable[[int], None]) -> int:
        if address is None:
            raise MemoryError("The engine ran out of memory.")
        weakref.finalize(self, free, address).atexit = False  # a daemon thread may still run
        return address

    def __getstate__(self) -> NoReturn:
        raise PROMError("An Engine or a Model cannot be copied or pickled. Build another.")
