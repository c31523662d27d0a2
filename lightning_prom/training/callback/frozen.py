"""Frozen parts: those that stay float, and those that a fine-tuning callback unfreezes."""

from collections.abc import Iterable
from itertools import filterfalse

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from lightning_prom.errors import PROMError
from lightning_prom.layer_state import sample_of
from lightning_prom.layers import CONVS
from lightning_prom.training.packages import stock_callbacks


def frozen_children(trainer: Trainer, module: LightningModule) -> dict[str, nn.Module]:
    """Wholly frozen children, such as a teacher, provided that another convolutional one trains."""
    frozen, convolutions_train = {}, False
    to_unfreeze = _frozen_by_callbacks(trainer, module)
    for name, child in module.named_children():
        trains = [p.requires_grad or p in to_unfreeze for p in child.parameters()]
        if any(trains):
            convolutions_train |= any(isinstance(m, CONVS) for m in child.modules())
        elif trains and child._modules:  # a lone frozen layer is part of the module's own network
            frozen[name] = child
    return frozen if convolutions_train else {}


class FrozenGuard:
    """Stops a run in which a child changes that was left float because it seemed to be fixed."""

    def __init__(self, module: LightningModule, names: Iterable[str]) -> None:
        weights = {name: list(module.get_submodule(name).parameters()) for name in names}
        self._watched = [
            (name, weight, sample_of(weight))
            for name, own in weights.items()
            for weight in (own[0], own[-1])
        ]

    def check(self) -> None:
        for name, weight, sample in self._watched:
            if sample_of(weight) != sample:
                raise PROMError(
                    f"'{name}' was left in float because it was frozen, but its weights are "
                    f"changing. If it is a moving average, call it '{name}_ema'. If it is unfrozen "
                    f"later, add lightning_prom.convert(self.{name}) where it is built. To keep it "
                    f"in float, use Scheme(exclude=['{name}'])."
                )


def trainable_modules(module: LightningModule) -> list[str]:
    """For a checkpoint. On a resume, fine-tuning callbacks freeze again and do not unfreeze."""
    return [name for name, part in module.named_modules() if _is_trainable(part)]


def unfreeze(module: LightningModule, names: Iterable[str]) -> None:
    for part in filterfalse(_is_trainable, map(module.get_submodule, names)):
        for parameter in part.parameters(recurse=False):
            parameter.requires_grad = True
        if isinstance(part, nn.modules.batchnorm._BatchNorm):
            part.track_running_stats = part.running_mean is not None


def _is_trainable(part: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in part.parameters(recurse=False))


def _frozen_by_callbacks(trainer: Trainer, module: LightningModule) -> set[nn.Parameter]:
    """They may have frozen already, so see what they do to a module that is wholly trainable."""
    callbacks = stock_callbacks(trainer, "BaseFinetuning")
    if not callbacks:
        return set()
    before = {p: p.requires_grad for p in module.parameters() if p.is_floating_point()}
    for parameter in before:
        parameter.requires_grad = True
    for callback in callbacks:
        callback.freeze_before_training(module)
    frozen = {parameter for parameter in before if not parameter.requires_grad}
    for parameter, requires_grad in before.items():
        parameter.requires_grad = requires_grad
    return frozen
