"""Train and eval modes, which Lightning leaves as it finds them."""

from collections.abc import Iterator

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_prom.models.info import has_info, is_from_a_described_network


def enter_train_mode(module: LightningModule) -> None:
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
    for network in (module, *module.children(), *loaded, *_taken_apart(module)):
        has_layers = any(parameter.ndim > 1 for parameter in network.parameters())
        if has_layers and _is_in_eval_mode(network):
            _set_training(network, optimized)


def _taken_apart(module: nn.Module) -> Iterator[nn.Module]:
    """Parts of a loaded network that are used without it, such as its `features`."""
    if has_info(module):
        return
    if _is_in_eval_mode(module) and is_from_a_described_network(module):
        yield module
        return
    for child in module.children():
        yield from _taken_apart(child)


def _is_in_eval_mode(module: nn.Module) -> bool:
    return not any(part.training for part in module.modules())


def _set_training(module: nn.Module, optimized: set[Tensor]) -> None:
    parameters = set(module.parameters())
    if parameters & optimized or not parameters:
        module.training = True
        for child in module.children():
            _set_training(child, optimized)
