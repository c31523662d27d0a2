"""Run the start of `training_step`, to see what it feeds a network.

Only the step knows the format of a batch and what is done to it on the way. A forward pre-hook
notes the network's arguments and ends the step there.
"""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import nn
from torch.utils.data import DataLoader

from lightning_prom.training.callback.packages import overrides

Call = tuple[tuple[Any, ...], dict[str, Any]]

_MOST_STEPS = 256  # the loader may be endless


class EndOfRehearsal(BaseException):
    """Not an Exception, so that a step with its own `except Exception` lets it through."""


class Rehearsal:
    """Reads the training loaders afresh, so that the run itself loses no batch."""

    def __init__(self, trainer: Trainer, module: LightningModule, first_batch: Any) -> None:
        self._trainer, self._module, self._first_batch = trainer, module, first_batch
        self._loaders = CombinedLoader(trainer.train_dataloader, "max_size_cycle")
        self._loaders.flattened = [_independent(loader) for loader in self._loaders.flattened]
        self.can_reread = not any(isinstance(each, Iterator) for each in self._loaders.flattened)
        self.takes_iterator = is_param_in_hook_signature(
            module.training_step, "dataloader_iter", explicit=True
        )

    def modules_called(self, networks: Iterable[nn.Module]) -> list[nn.Module]:
        """Which of the networks and their parts the first step calls, in order."""
        waiting, called = set(networks), []

        def note(part: nn.Module, *_: Any) -> None:
            called.append(part)
            waiting.discard(part)
            if not waiting:
                raise EndOfRehearsal

        parts = {part for network in waiting for part in network.modules()}
        for arguments in itertools.islice(self._step_arguments(), 1):
            self._step(arguments, parts, note)
        return list(dict.fromkeys(called))

    def calls_of(self, network: nn.Module) -> Iterator[Call]:
        """The (args, kwargs) of the network's first call in each step."""
        calls: list[Call] = []

        def note(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            calls.append((args, kwargs))
            raise EndOfRehearsal

        for arguments in itertools.islice(self._step_arguments(), _MOST_STEPS):
            self._step(arguments, [network], note)
            if calls:
                yield calls.pop()

    def _step_arguments(self) -> Iterator[tuple[Any, ...]]:
        if self.takes_iterator:
            stream = (entry for entry in self._loaders)
            return ((itertools.chain([entry], stream),) for entry in stream)
        batches: Iterable[Any] = (
            [copy.deepcopy(self._first_batch)]
            if not self.can_reread
            else (self._on_device(batch) for batch, _, _ in self._loaders if batch is not None)
        )
        takes_index = is_param_in_hook_signature(
            self._module.training_step, "batch_idx", min_args=2
        )
        return ((batch, index) if takes_index else (batch,) for index, batch in enumerate(batches))

    def _on_device(self, batch: Any) -> Any:
        data = getattr(self._trainer, "datamodule", None)
        hooks: Any = data if overrides(data, "on_before_batch_transfer") else self._module
        batch = self._trainer.precision_plugin.convert_input(batch)
        return self._trainer.strategy.batch_to_device(hooks.on_before_batch_transfer(batch, 0))

    def _step(
        self, arguments: tuple[Any, ...], watched: Iterable[nn.Module], hook: Callable[..., None]
    ) -> None:
        with contextlib.ExitStack() as stack:
            for part in watched:
                stack.enter_context(
                    part.register_forward_pre_hook(hook, prepend=True, with_kwargs=True)
                )
            stack.enter_context(_without_learning(self._module))
            # StopIteration is how a step that takes the iterator says that it has run out.
            with contextlib.suppress(EndOfRehearsal, StopIteration):
                self._module.training_step(*arguments)


def _independent(loader: Any) -> Any:
    """A DataLoader may keep its one iterator, which the run is in the middle of."""
    if not isinstance(loader, DataLoader):
        return loader
    loader = copy.copy(loader)
    if loader.persistent_workers:
        loader.num_workers = loader.timeout = 0
    return loader


@contextlib.contextmanager
def _without_learning(module: nn.Module) -> Iterator[None]:
    """Statistics stay as they are, and a `toggle_optimizer` that was cut short is undone."""
    modes = {part: part.training for part in module.modules()}
    trainable = {parameter: parameter.requires_grad for parameter in module.parameters()}
    try:
        module.eval()
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for part, training in modes.items():
            part.training = training
        for parameter, requires_grad in trainable.items():
            parameter.requires_grad = requires_grad
