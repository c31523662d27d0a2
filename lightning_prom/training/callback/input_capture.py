"""Run the start of `training_step`, to see what it feeds a network.

Only the step knows the format of a batch and what is done to it on the way. A wrapper around the
network's method notes its arguments and ends the step there.
"""

import contextlib
import copy
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom.conversion.observing import evaluating, wrapped
from lightning_prom.layers import QuantLayer
from lightning_prom.ptq.warmstart.images import copied
from lightning_prom.training.packages import overrides

Call = tuple[tuple[Any, ...], dict[str, Any]]
Entry = tuple[nn.Module, str]  # a module, and the name of one of its methods

_MOST_STEPS = 256  # the loader may be endless


class InputCaptured(BaseException):
    """Ends the step. Not an Exception, so that the step's `except Exception` lets it through."""


class InputCapture:
    """Reads the training batches in such a way that the run itself loses none."""

    def __init__(self, trainer: Trainer, module: LightningModule, first_batch: Any) -> None:
        self._trainer, self._module, self._first_batch = trainer, module, first_batch
        self._loaders = CombinedLoader(trainer.train_dataloader, "max_size_cycle")
        is_stream = any(map(_is_stream, self._loaders.flattened))
        self._ahead = _look_ahead(trainer) if is_stream else None
        self._loaders.flattened = [_independent(loader) for loader in self._loaders.flattened]

    def entries_into(self, networks: Iterable[nn.Module]) -> dict[Entry, set[nn.Module]]:
        """The outermost calls in the first step, in order, each with the layers that it runs.

        Those may be `net(x)`, `net.features(x)` or `net.forward_features(x)`.
        """
        waiting = set(networks)
        running: list[Entry] = []
        entries: dict[Entry, set[nn.Module]] = {}

        def note(entry: Entry, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            part, name = entry
            if not running and part in waiting and name == "forward":
                entries[entry] = set(part.modules())
                waiting.remove(part)
                if not waiting:
                    raise InputCaptured
            running.append(entry)
            if isinstance(part, QuantLayer):
                entries.setdefault(running[0], set()).add(part)
            try:
                return method(*args, **kwargs)
            finally:
                running.pop()

        parts = {part for network in waiting for part in network.modules()}
        watched = [(part, name) for part in parts for name in _methods(part)]
        for arguments in itertools.islice(self._step_arguments(), 1):
            self._step(arguments, watched, note)
        return entries

    def calls_of(self, part: nn.Module, method: str) -> Iterator[Call]:
        """The (args, kwargs) of the method's first call in each step."""
        calls: list[Call] = []

        def note(_: Entry, __: object, /, *args: Any, **kwargs: Any) -> None:
            calls.append((args, kwargs))
            raise InputCaptured

        for arguments in itertools.islice(self._step_arguments(), _MOST_STEPS):
            self._step(arguments, [(part, method)], note)
            if calls:
                yield calls.pop()

    def batches(self) -> Iterator[Any]:
        """An epoch of them, as `training_step` gets them."""
        return itertools.chain(
            [] if self._ahead is None else [copied(self._first_batch)],
            (self._on_device(batch) for batch, _, _ in self._stream() if batch is not None),
        )

    def _stream(self) -> Iterator[Any]:
        ahead = self._ahead
        return (x for x in self._loaders) if ahead is None else map(copied, copy.copy(ahead))

    def _step_arguments(self) -> Iterator[tuple[Any, ...]]:
        step = self._module.training_step
        if is_param_in_hook_signature(step, "dataloader_iter", explicit=True):
            stream = self._stream()
            return ((itertools.chain([entry], stream),) for entry in stream)
        takes_index = is_param_in_hook_signature(step, "batch_idx", min_args=2)
        return ((batch, n) if takes_index else (batch,) for n, batch in enumerate(self.batches()))

    def _on_device(self, batch: Any) -> Any:
        data = getattr(self._trainer, "datamodule", None)
        hooks: Any = data if overrides(data, "on_before_batch_transfer") else self._module
        batch = self._trainer.precision_plugin.convert_input(batch)
        return self._trainer.strategy.batch_to_device(hooks.on_before_batch_transfer(batch, 0))

    def _step(
        self, arguments: tuple[Any, ...], watched: Iterable[Entry], wrapper: Callable[..., Any]
    ) -> None:
        """Statistics stay as they are, and a `toggle_optimizer` that was cut short is undone."""
        module = self._module
        with contextlib.ExitStack() as undo:
            for entry in watched:
                undo.enter_context(wrapped(*entry, partial(wrapper, entry)))
            for parameter in module.parameters():
                undo.callback(parameter.requires_grad_, parameter.requires_grad)
            # StopIteration is how a step that takes the iterator says that it has run out.
            undo.enter_context(contextlib.suppress(InputCaptured, StopIteration))
            with evaluating(module), torch.no_grad(), torch.compiler.set_stance("force_eager"):
                module.training_step(*arguments)


def _methods(part: nn.Module) -> set[str]:
    """`forward`, and the public methods that the network's own classes define."""
    if hasattr(part, "training_step"):
        return {"forward"}
    return {"forward"} | {
        name
        for kind in type(part).__mro__
        if not kind.__module__.startswith(("torch.", "lightning_prom."))
        for name, value in vars(kind).items()
        if inspect.isfunction(value) and not name.startswith("_")
    }


def _is_stream(loader: Any) -> bool:
    """Whether reading it again may take batches from the run."""
    source = getattr(loader, "dataset", loader)
    return isinstance(source, Iterator | IterableDataset) or not hasattr(source, "__len__")


def _look_ahead(trainer: Trainer) -> Iterator[Any]:
    """The run's coming batches, which are kept for it. Each copy of this starts from the first.

    Lightning has no public way to look ahead, or to hand batches back.
    """
    fetcher: Any = trainer.fit_loop._data_fetcher
    source = iter(partial(next, fetcher.iterator), None)  # iter() on it would start it again
    fetcher.iterator, ahead = itertools.tee(map(copied, source))
    return itertools.tee(itertools.chain(list(getattr(fetcher, "batches", ())), ahead), 1)[0]


def _independent(loader: Any) -> Any:
    """A DataLoader may keep its one iterator, which the run is in the middle of."""
    if not isinstance(loader, DataLoader):
        return loader
    loader = copy.copy(loader)
    if loader.persistent_workers:
        loader.num_workers = loader.timeout = 0
    return loader
