"""Keep `network.info` true while a user's own module trains the network."""

from collections import OrderedDict
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.conversion.observing import hooked
from lightning_prom.export.checking import named
from lightning_prom.models.architectures import head_size, identify
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe, write_metadata
from lightning_prom.training.callback.activations import activations_under
from lightning_prom.training.metadata import MetadataRecorder, range_of
from lightning_prom.training.packages import Callback


class MetadataObserver:
    """Watches one training batch, with its loss, and one validation batch go into the networks.

    Of a network without preprocessing, it also measures the range of every batch.
    """

    def __init__(self, trainer: Trainer, networks: Sequence[nn.Module]) -> None:
        self._recorders = {network: MetadataRecorder(trainer, network) for network in networks}
        for network, recorder in self._recorders.items():
            recorder.fields["architecture"] = identify(network, describe(network).architecture)
            if len(networks) > 1 or len(recorder.fields["classes"] or ()) != head_size(network):
                recorder.fields |= {"classes": None, "labels": None}
        self._stages_seen: set[str] = set()
        self._is_first = False  # of its stage
        self._hooks = ExitStack()
        self._inputs: dict[nn.Module, object] = {}
        self._ranges: dict[nn.Module, Tensor | None] = {}
        self._outputs: dict[nn.Module, list[Tensor]] = {}

    def before_batch(self, stage: str) -> None:
        """Validation comes later and has the last word, as it is more like the network's use."""
        self._is_first = stage not in self._stages_seen
        self._stages_seen.add(stage)
        # The hooks are partials, since a module may be pickled during the batch.
        trained = self._recorders if self._is_first and stage == "train" else ()
        self._hooks.enter_context(hooked(trained, after=partial(_keep_output, self._outputs)))
        for network, recorder in self._recorders.items():
            if self._is_first:
                self._watch_input(network, partial(_keep_input, self._inputs))
            if recorder.needs_range:
                self._watch_input(network, partial(_keep_range, self._ranges))

    def before_backward(self, loss: Tensor) -> None:
        if self._outputs:
            for network, activation in activations_under(loss, self._outputs).items():
                self._recorders[network].fields["activation"] = activation
            self._outputs.clear()

    def after_batch(self) -> None:
        self._hooks.close()
        self._outputs.clear()
        for network, recorder in self._recorders.items():
            recorder.widen_range(self._ranges.pop(network, None))
            if self._is_first and (network in self._inputs or len(self._stages_seen) == 1):
                recorder.see(self._inputs.pop(network, None))
        if self._is_first:
            self._is_first = False
            self.attach()

    def finish(self) -> None:
        self.after_batch()
        self.attach(in_training=False)

    def attach(self, in_training: bool = True) -> None:
        """Bring each network's `.info` up to date."""
        for network, recorder in self._recorders.items() if self._stages_seen else ():
            attach(network, Description(**recorder.settled()), in_training)

    def _watch_input(self, network: nn.Module, hook: Any) -> None:
        """First in line, as the user's hooks are part of the network."""
        handle = network.register_forward_pre_hook(hook, prepend=True, with_kwargs=True)
        self._hooks.enter_context(handle)


class MetadataKeeper(Callback):
    """Comes after the other callbacks, which may put their own state dict into a checkpoint.

    That of `WeightAveraging`, for example, has other weights and no `_metadata`.
    """

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if "state_dict" not in checkpoint:
            return
        if not hasattr(checkpoint["state_dict"], "_metadata"):
            state = checkpoint["state_dict"] = OrderedDict(checkpoint["state_dict"])
            vars(state).update(vars(pl_module.state_dict()))
        write_metadata(pl_module, checkpoint["state_dict"])


def _keep_input(inputs: dict[nn.Module, Any], network: nn.Module, args: Any, kwargs: Any) -> None:
    inputs[network] = next(iter((*args, *kwargs.values())), None)


def _keep_range(ranges: dict[nn.Module, Any], network: nn.Module, args: Any, kwargs: Any) -> None:
    """At once, since the network may normalize its input in place."""
    ranges[network] = range_of(next(iter((*args, *kwargs.values())), None))


def _keep_output(outputs: dict[nn.Module, Any], network: nn.Module, _: Any, output: Any) -> None:
    outputs.setdefault(network, []).extend(named(output).values())
