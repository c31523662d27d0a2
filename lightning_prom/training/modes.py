"""Train and eval modes, which Lightning leaves as it finds them."""

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_prom.models.info import has_info


def wake_pretrained(module: LightningModule) -> None:
    """Put networks that arrived wholly in eval mode into train mode, but for their frozen parts.

    A network that is only partly in eval mode was set up that way on purpose.
    """
    optimized = {
        parameter
        for optimizer in module.trainer.optimizers
        for group in optimizer.param_groups
        for parameter in group["params"]
        if parameter.requires_grad
    }
    loaded = [part for part in module.modules() if has_info(part)]
    for network in (module, *module.children(), *loaded):
        has_layers = any(parameter.ndim > 1 for parameter in network.parameters())
        if has_layers and not any(part.training for part in network.modules()):
            _wake(network, optimized)


def _wake(module: nn.Module, optimized: set[Tensor]) -> None:
    parameters = set(module.parameters())
    if parameters & optimized or not parameters:
        module.training = True
        for child in module.children():
            _wake(child, optimized)
