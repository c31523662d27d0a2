"""Keep `network.info` true while a user's own module trains the network."""

from collections import OrderedDict
from contextlib import ExitStack
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.export.checking import named
from lightning_prom.models.architectures import head_size, identify
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe, write_metadata
from lightning_prom.training.callback.activations import activations_under
from lightning_prom.training.metadata import Recorder
from lightning_prom.training.packages import Callback


class Describer:
    """Watches one training batch, with its loss, and one validation batch go into the networks."""

    def __init__(self, trainer: Trainer, networks: list[nn.Module]) -> None:
        self._recorders = {network: Recorder(trainer, network) for network in networks}
        for network, recorder in self._recorders.items():
            recorder.facts["architecture"] = identify(network, describe(network).architecture)
            if len(networks) > 1 or len(recorder.facts["classes"] or ()) != head_size(network):
                recorder.facts |= {"classes": None, "labels": None}
        self._stages_seen: set[str] = set()
        self._hooks: ExitStack | None = None
        self._input, self._output = _Input(), _Output()

    def before_batch(self, stage: str) -> None:
        """Validation comes later and has the last word, as it is more like the network's use."""
        if stage not in self._stages_seen:
            self._stages_seen.add(stage)
            self._hooks = ExitStack()
            for network in self._recorders:
                hook = network.register_forward_pre_hook(
                    self._input, prepend=True, with_kwargs=True
                )
                self._hooks.enter_context(hook)
                if stage == "train":
                    self._hooks.enter_context(network.register_forward_hook(self._output))

    def before_backward(self, loss: Tensor) -> None:
        if self._output.seen:
            for network, activation in activations_under(loss, self._output.seen).items():
                self._recorders[network].facts["activation"] = activation
            self._output.seen.clear()

    def after_batch(self) -> None:
        if self._hooks:
            self._hooks.close()
            self._hooks = None
            self._output.seen.clear()
            for network, recorder in self._recorders.items():
                if network in self._input.seen or len(self._stages_seen) == 1:
                    recorder.see(self._input.seen.pop(network, None))
            self._attach(in_training=True)

    def finish(self) -> None:
        self.after_batch()
        if self._stages_seen:
            self._attach(in_training=False)

    def _attach(self, in_training: bool) -> None:
        for network, recorder in self._recorders.items():
            attach(network, Description(**recorder.facts), in_training)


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


class _Input:
    """A forward pre-hook that keeps each network's first argument."""

    def __init__(self) -> None:
        self.seen: dict[nn.Module, object] = {}

    def __call__(self, network: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.seen[network] = next(iter((*args, *kwargs.values())), None)


class _Output:
    """A forward hook that keeps the tensors that each network returns."""

    def __init__(self) -> None:
        self.seen: dict[nn.Module, list[Tensor]] = {}

    def __call__(self, network: nn.Module, _: Any, output: Any) -> None:
        self.seen[network] = [*self.seen.get(network, ()), *named(output).values()]
