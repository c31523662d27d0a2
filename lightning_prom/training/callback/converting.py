"""Convert a LightningModule: which of its parts, and at which moment."""

import glob
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.conversion.inspection import float_layers
from lightning_prom.conversion.observing import wrapped
from lightning_prom.errors import warn
from lightning_prom.layer_state import HINT_KEY
from lightning_prom.layers import CONVS, is_converted, quantized_layers
from lightning_prom.training.callback import averages, frozen
from lightning_prom.training.packages import overrides


class Parts(NamedTuple):
    """What a conversion found among a module's children."""

    networks: Sequence[nn.Module] = ()
    quantized: Sequence[nn.Module] = ()  # those, and frozen ones that the user has converted
    frozen_float: Sequence[str] = ()
    averages: Sequence[str] = ()  # those that hold a moving average


def when_built(
    module: LightningModule,
    action: Callable[[], None],
    undo: ExitStack,
    hooks: Sequence[str] = ("setup", "configure_model"),
) -> None:
    """Run `action` once the module has built its layers, and before anything else sees them.

    No callback hook lies between the module's own `setup` and `configure_model` and the restore
    of a checkpoint, so each of those is wrapped for one call, or until `undo` is closed.
    """
    remaining = [name for name in hooks if overrides(module, name)]
    if not remaining:
        action()
        return

    def go_on_after(hook: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        wrapper.close()
        hook(*args, **kwargs)
        when_built(module, action, undo, remaining[1:])

    wrapper = undo.enter_context(wrapped(module, remaining[0], go_on_after))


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
    is_flat = any(isinstance(child, CONVS) for child in children)
    return [module] if is_flat and overrides(module, "forward") else children


def convert_module(
    trainer: Trainer, module: LightningModule, scheme: Scheme | None, stage: str
) -> Parts:
    averaged, fixed = _not_to_convert(trainer, module, scheme)
    skip = {*averaged.values(), *fixed.values()}
    networks = networks_of(module, skip)
    was_float = not any(map(is_converted, networks))
    for note in apply_scheme(module, scheme, skip):
        warn(note)
    averages.copy_again(trainer, module, stage)
    averages.follow_conversion(averages.find(trainer, module, scheme))
    if was_float:
        exact = scheme_of(module) if scheme and averaged else scheme
        module.register_state_dict_post_hook(_LoadingHint(line_to_add(trainer, module, exact)))
    left = [name for name, child in fixed.items() if not is_converted(child)]
    return Parts(networks, [*networks, *filter(float_layers, fixed.values())], left, [*averaged])


def line_to_add(trainer: Trainer, module: LightningModule, scheme: Scheme | None) -> str:
    """The call that converts the module as the callback does."""
    _, fixed = _not_to_convert(trainer, module, scheme)
    if left := [glob.escape(name) for name, child in fixed.items() if not is_converted(child)]:
        scheme = replace(scheme or Scheme(), exclude=[*(scheme or Scheme()).exclude, *left])
    return f"lightning_prom.convert(self{f', lightning_prom.{scheme}' if scheme else ''})"


def _not_to_convert(
    trainer: Trainer, module: LightningModule, scheme: Scheme | None
) -> tuple[dict[str, nn.Module], dict[str, nn.Module]]:
    """By name, the children that hold a moving average, and the other frozen ones."""
    copies = {average.copy for average in averages.find(trainer, module, scheme)}
    averaged = {n: c for n, c in module.named_children() if copies.intersection(c.modules())}
    fixed = frozen.frozen_children(trainer, module)
    return averaged, {name: child for name, child in fixed.items() if name not in averaged}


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
