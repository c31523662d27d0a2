"""Run two networks in step and stop at each layer, whatever their `forward` looks like.

Fitting a layer takes its inputs for every batch, after the layers before it were fitted. Running
the network again for each layer would cost depth² layer calls, and tracing fails on many networks.
So each pass gets a thread, used as a coroutine: only one thread runs at a time. A network must
therefore not keep a batch's activations in its own attributes.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from queue import SimpleQueue
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.conversion.observing import hooked


class Walk(ExitStack):
    """While it is entered, iterating gives each layer just before it runs.

    `twins` has the layers to stop at, each with the same layer of the reference network.
    """

    def __init__(self, twins: Mapping[Any, nn.Module]) -> None:
        super().__init__()
        self._pairs: list[tuple[_Pass, _Pass]] = []
        self._layer: nn.Module | None = None
        layers = {twin: layer for layer, twin in twins.items()}
        self.enter_context(hooked(twins, before=_wait))
        self.enter_context(hooked(layers, after=lambda twin, _, y: _wait(layers[twin], y)))

    def add(
        self, network: Callable[[Any], Any], reference: Callable[[Any], Any], batch: Any
    ) -> None:
        """Start a batch through both. During the walk, it catches up with the others."""
        pair = _Pass(partial(network, batch)), _Pass(partial(reference, batch))
        self._pairs.append(pair)
        for one in pair:
            self.callback(one.abandon)
            one.advance()
            while self._layer is not None and one.layer not in (self._layer, None):
                one.advance()

    def __iter__(self) -> Iterator[Any]:
        while waiting := self._waiting():
            self._layer = waiting[0][0].layer
            yield self._layer
            for ours, theirs in self._here():
                ours.advance()
                theirs.advance()

    @property
    def inputs(self) -> list[Tensor]:
        """Of the current layer, for each batch."""
        return [ours.tensor for ours, _ in self._here()]

    @property
    def outputs(self) -> list[Tensor]:
        """Of its twin, for each batch."""
        return [theirs.tensor for _, theirs in self._here()]

    def _waiting(self) -> list[tuple["_Pass", "_Pass"]]:
        """A batch drops out when it ends, or when the two networks take different branches."""
        return [(a, b) for a, b in self._pairs if a.layer is not None and a.layer is b.layer]

    def _here(self) -> list[tuple["_Pass", "_Pass"]]:
        return [pair for pair in self._waiting() if pair[0].layer is self._layer]


class _Abandoned(BaseException):
    """Unwinds a pass that is no longer needed."""


class _Pass(threading.Thread):
    """One call of `run`, which advances only when asked. `layer` is None unless it waits at one."""

    tensor: Tensor

    def __init__(self, run: Callable[[], object]) -> None:
        super().__init__(daemon=True)
        self.layer: nn.Module | None = None
        self._run = run
        self._orders: SimpleQueue[bool] = SimpleQueue()
        self._errors: SimpleQueue[BaseException | None] = SimpleQueue()

    def advance(self) -> None:
        """Run up to the next stop, and raise here whatever the pass raises."""
        if self.ident is None:
            self.start()
        else:
            self._orders.put(True)
        if error := self._errors.get():
            raise error

    def abandon(self) -> None:
        self._orders.put(False)
        if self.is_alive():
            self.join()

    def run(self) -> None:
        try:
            with torch.no_grad():
                self._run()
        except BaseException as error:
            self._errors.put(error)
        else:
            self._errors.put(None)

    def wait_at(self, layer: nn.Module, tensor: Tensor) -> None:
        self.layer, self.tensor = layer, tensor
        self._errors.put(None)
        goes_on = self._orders.get()
        self.layer = None
        del self.tensor  # so that it is freed before the next is computed
        if not goes_on:
            raise _Abandoned


def _wait(layer: nn.Module, tensor: Tensor) -> None:
    if isinstance(thread := threading.current_thread(), _Pass):
        thread.wait_at(layer, tensor)
