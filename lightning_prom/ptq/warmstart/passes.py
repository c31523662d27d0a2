"""Forward passes that stop at each layer, whatever the network's `forward` looks like.

Fitting a layer takes its inputs for every batch, after the layers before it were fitted. Running
the network again for each layer would cost depth² layer calls, and tracing fails on many networks.
So each pass gets a thread, used as a coroutine: only one thread runs at a time.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Stop(NamedTuple):
    layer: nn.Module
    tensor: Tensor


class _Abandoned(BaseException):
    """Unwinds a pass that is no longer needed."""


class Pass(threading.Thread):
    """One call of `run`, which advances only when asked. `stop` is None once it has ended."""

    def __init__(self, run: Callable[[], object]) -> None:
        super().__init__(daemon=True)
        self.stop: Stop | None = None
        self._run = run
        self._orders: SimpleQueue[bool] = SimpleQueue()
        self._reports: SimpleQueue[Stop | BaseException | None] = SimpleQueue()

    def advance(self) -> None:
        """Run up to the next stop, and raise here whatever the pass raises."""
        self.stop = None
        if self.ident is None:
            self.start()
        else:
            self._orders.put(True)
        report = self._reports.get()
        if isinstance(report, BaseException):
            raise report
        self.stop = report

    def abandon(self) -> None:
        self.stop = None
        self._orders.put(False)
        if self.is_alive():
            self.join()

    def run(self) -> None:
        try:
            with torch.no_grad():
                self._run()
        except BaseException as error:
            self._reports.put(error)
        else:
            self._reports.put(None)

    def wait_at(self, stop: Stop) -> None:
        self._reports.put(stop)
        if not self._orders.get():
            raise _Abandoned


@contextmanager
def in_step(
    twins: dict[Any, nn.Module], runs: Iterable[tuple[Callable[[], object], Callable[[], object]]]
) -> Iterator[Iterator[tuple[Any, list[Tensor], list[Tensor]]]]:
    """Walk two networks together, and yield each layer just before it runs.

    Args:
        twins: For each layer to stop at, the same layer in the float network.
        runs: For each batch, the calls that put it through the quantized and the float network.

    Yields:
        An iterator over the layer, its input for each batch, and its twin's output for each.
    """
    with ExitStack() as cleanup:
        for layer, twin in twins.items():
            cleanup.enter_context(layer.register_forward_pre_hook(_at_input, with_kwargs=True))
            # First in line, as a user's hook may change the output.
            hook = partial(_at_output, layer)
            cleanup.enter_context(twin.register_forward_hook(hook, prepend=True))
        pairs = [(Pass(quantized), Pass(exact)) for quantized, exact in runs]
        for pair in pairs:
            for one in pair:
                cleanup.callback(one.abandon)
        yield _meetings(pairs)


def _meetings(pairs: list[tuple[Pass, Pass]]) -> Iterator[tuple[Any, list[Tensor], list[Tensor]]]:
    due = pairs
    while True:
        for quantized, exact in due:
            quantized.advance()
            exact.advance()
        # A batch drops out when it ends, or when the two networks take different branches.
        waiting = {
            pair: (ours, theirs)
            for pair in pairs
            if (ours := pair[0].stop) and (theirs := pair[1].stop) and ours.layer is theirs.layer
        }
        if not waiting:
            return
        layer = next(iter(waiting.values()))[0].layer
        due = [pair for pair, (ours, _) in waiting.items() if ours.layer is layer]
        inputs, outputs = ([waiting[pair][side].tensor for pair in due] for side in (0, 1))
        yield layer, inputs, outputs
        for tensors in (waiting, inputs, outputs):  # free them before the next are computed
            tensors.clear()


def _at_input(layer: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]) -> None:
    _wait(Stop(layer, args[0] if args else kwargs["input"]))


def _at_output(layer: nn.Module, twin: nn.Module, args: object, output: Tensor) -> None:
    _wait(Stop(layer, output))


def _wait(stop: Stop) -> None:
    if isinstance(thread := threading.current_thread(), Pass):
        thread.wait_at(stop)
