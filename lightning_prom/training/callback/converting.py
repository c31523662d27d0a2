"""Convert a LightningModule: which of its parts, and at which moment."""

import glob
from collections.abc import Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.conversion.inspection import float_layers
from lightning_prom.errors import warn
from lightning_prom.layer_state import HINT_KEY
from lightning_prom.layers import is_converted, quantized_layers
from lightning_prom.training.callback import averages, frozen
from lightning_prom.training.packages import overrides


class Parts(NamedTuple):
    """What a conversion found in a module."""

    networks: list[nn.Module]
    rounded_helpers: list[nn.Module]  # frozen and trained in float, but converted by the user
    left_frozen: list[str]  # the children that stay float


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


def convert_module(
    trainer: Trainer, module: LightningModule, scheme: Scheme | None, stage: str
) -> Parts:
    followers, helpers = _not_to_convert(trainer, module, scheme)
    skip = {*followers, *helpers.values()}
    networks = networks_of(module, skip)
    was_float = not any(map(is_converted, networks))
    for note in apply_scheme(module, scheme, skip):
        warn(note)
    averages.copy_again(trainer, module, stage)
    averages.follow_conversion(followers_of(trainer, module, scheme))
    if was_float:
        exact = scheme_of(module) if scheme and followers else scheme
        module.register_state_dict_post_hook(_LoadingHint(line_to_add(trainer, module, exact)))
    left = [name for name, helper in helpers.items() if not is_converted(helper)]
    return Parts(networks, [helper for helper in helpers.values() if float_layers(helper)], left)


def followers_of(
    trainer: Trainer, module: LightningModule, scheme: Scheme | None
) -> list[averages.Average]:
    """The moving averages, but for those in a child that the scheme excludes."""
    children = module.named_children()
    left = {part for name, child in children if excludes(scheme, name) for part in child.modules()}
    found = averages.find(module, trainer.callbacks)  # type: ignore[attr-defined]
    return [average for average in found if average.copy not in left]


def excludes(scheme: Scheme | None, name: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in (scheme or Scheme()).exclude)


def line_to_add(trainer: Trainer, module: LightningModule, scheme: Scheme | None) -> str:
    """The call that converts the module as the callback does."""
    _, helpers = _not_to_convert(trainer, module, scheme)
    if left := [glob.escape(name) for name, child in helpers.items() if not is_converted(child)]:
        scheme = replace(scheme or Scheme(), exclude=[*(scheme or Scheme()).exclude, *left])
    return f"lightning_prom.convert(self{f', lightning_prom.{scheme}' if scheme else ''})"


def _not_to_convert(
    trainer: Trainer, module: LightningModule, scheme: Scheme | None
) -> tuple[list[nn.Module], dict[str, nn.Module]]:
    """The children that hold a moving average, and the other frozen ones by name."""
    copies = {average.copy for average in followers_of(trainer, module, scheme)}
    followers = [child for child in module.children() if copies.intersection(child.modules())]
    helpers = frozen.helpers(trainer, module)
    return followers, {name: child for name, child in helpers.items() if child not in followers}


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
