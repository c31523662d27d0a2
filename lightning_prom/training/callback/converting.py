"""Convert a LightningModule: which of its parts, and at which moment."""

import glob
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from lightning_prom.conversion import Scheme, apply_scheme, modules_named
from lightning_prom.errors import warn
from lightning_prom.layers import HINT_KEY, is_converted, quantized_layers
from lightning_prom.training.callback.packages import overrides, package_of


def when_built(module: LightningModule, action: Callable[[], None]) -> Callable[[], None]:
    """Run `action` once the module has built its layers, and before anything else sees them.

    No callback hook lies between the module's own `setup` and `configure_model` and the restore
    of a checkpoint, so those are wrapped for one call. Returns a function that unwraps them.
    """
    hooks = [name for name in ("setup", "configure_model") if overrides(module, name)]
    own = {name: vars(module)[name] for name in hooks if name in vars(module)}

    def unwrap() -> None:
        for name in hooks:
            vars(module).pop(name, None)
        vars(module).update(own)

    def wrap(remaining: list[str]) -> None:
        if not remaining:
            action()
            return
        original = getattr(module, remaining[0])

        def wrapper(*args: Any, **kwargs: Any) -> None:
            unwrap()
            original(*args, **kwargs)
            wrap(remaining[1:])

        vars(module)[remaining[0]] = wrapper

    wrap(hooks)
    return unwrap


def frozen_helpers(module: LightningModule) -> dict[str, nn.Module]:
    """Wholly frozen children, such as a teacher, provided that another convolutional one trains."""
    frozen, convolutions_train = {}, False
    for name, child in module.named_children():
        trains = [parameter.requires_grad for parameter in child.parameters()]
        if any(trains):
            convolutions_train |= any(isinstance(m, nn.Conv2d) for m in child.modules())
        elif trains and child._modules:  # a lone frozen layer is part of the module's own network
            frozen[name] = child
    return frozen if convolutions_train else {}


def networks_of(module: LightningModule, skip: set[nn.Module]) -> list[nn.Module]:
    """The outermost callable parts: the children, unless layers sit in the module itself."""

    def parts(parent: nn.Module) -> list[nn.Module]:
        found = []
        for child in parent.children():
            if isinstance(child, nn.ModuleList | nn.ModuleDict):
                found += parts(child)
            elif child not in skip and any(p.ndim > 1 for p in child.parameters()):
                found.append(child)
        return found

    children = parts(module)
    is_flat = any(isinstance(child, nn.Conv2d) for child in children)
    return [module] if is_flat and overrides(module, "forward") else children


def convert_module(module: LightningModule, scheme: Scheme | None, skip: set[nn.Module]) -> None:
    was_float = not any(is_converted(network) for network in networks_of(module, skip))
    if scheme is not None:
        scheme = replace(
            scheme,
            exclude=_from_the_top(module, scheme.exclude),
            ternary_linear=_from_the_top(module, scheme.ternary_linear),
        )
    for note in apply_scheme(module, scheme, skip):
        warn(note)
    if was_float:
        module.register_state_dict_post_hook(_LoadingHint(line_to_add(module, scheme, skip)))


def line_to_add(module: LightningModule, scheme: Scheme | None, skip: set[nn.Module]) -> str:
    """The call that converts the module as the callback does."""
    if left := [glob.escape(name) for name, child in module.named_children() if child in skip]:
        scheme = replace(scheme or Scheme(), exclude=[*(scheme or Scheme()).exclude, *left])
    return f"lightning_prom.convert(self{f', lightning_prom.{scheme}' if scheme else ''})"


def refresh_averages(trainer: Trainer, module: LightningModule, stage: str) -> None:
    """Weight averaging copies the module in its own setup, perhaps while that was still float."""
    stock = package_of(trainer).callbacks
    averaging = (stock.StochasticWeightAveraging, getattr(stock, "WeightAveraging", ()))  # in 2.6
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, averaging):
            callback.setup(trainer, module, stage)


def _from_the_top(module: LightningModule, patterns: Sequence[str]) -> list[str]:
    """A glob may name a layer as the module does ("model.fc") or as its network does ("fc")."""
    result = []
    for pattern in patterns:
        inside = [f"{glob.escape(name)}.{pattern}" for name, _ in module.named_children()]
        matching = [
            candidate for candidate in (pattern, *inside) if modules_named(module, candidate)
        ]
        result += [pattern] if pattern in matching or not matching else matching
    return result


class _LoadingHint:
    """Adds a state-dict key that is a sentence of advice. Quantized layers ignore it on loading.

    A module that is built in float rejects a quantized checkpoint in `load_from_checkpoint`, where
    no callback runs and this package may not even be imported. PyTorch's error lists the keys that
    it did not expect, so a key is the only way to tell the user what to do. It is added by a
    state-dict hook because callbacks do not see checkpoints that hold only weights.
    """

    def __init__(self, line: str) -> None:
        self.line = line

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
        name, layer = next(quantized_layers(module))
        advice = (
            f"these weights are quantized; add `{self.line}` where the module builds its layers"
        )
        state[f"{prefix}{name}.{HINT_KEY}: {advice}"] = layer.weight.new_zeros(())
