"""Leave a layer in float if the first training step shows that it cannot round its input."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.conversion import raw_inputs
from lightning_prom.conversion.observing import hooked
from lightning_prom.layers import QuantLayer, make_float, quantized_layers
from lightning_prom.training.data import ImageFolderDataModule


class RawInputs:
    """A warm start looks for such layers itself, since it comes before that step."""

    def __init__(self, module: LightningModule) -> None:
        self._quantized = {layer for _, layer in quantized_layers(module)}
        self._inputs: dict[QuantLayer, Tensor] = {}

    def watch(self, trainer: Trainer, networks: Sequence[nn.Module]) -> ExitStack:
        """Until the result is closed. A run that is resumed has the layers of its checkpoint."""
        has_photos = isinstance(getattr(trainer, "datamodule", None), ImageFolderDataModule)
        watched = () if has_photos or trainer.global_step else networks
        layers = [layer for network in watched for layer in raw_inputs.candidates(network)]
        return hooked(layers, before=partial(_keep_if_raw, self._inputs))

    def settle(self, trainer: Trainer, module: LightningModule) -> None:
        drowned = {m for m, input in self._inputs.items() if raw_inputs.drowns_a_channel(m, input)}
        self._inputs.clear()
        layers = dict(quantized_layers(module))
        for name in trainer.strategy.broadcast([n for n, m in layers.items() if m in drowned]):
            make_float(layers[name])
        for name, part in module.named_modules():
            if part in self._quantized and not isinstance(part, QuantLayer):
                module.print(f"PROM: {raw_inputs.explanation(name)}")


def _keep_if_raw(inputs: dict[QuantLayer, Tensor], layer: QuantLayer, input: Tensor) -> None:
    """What has been through any layer that learns has a gradient."""
    if layer.weight.requires_grad and not input.requires_grad:
        inputs[layer] = input
