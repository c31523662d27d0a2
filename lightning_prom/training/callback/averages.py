"""Moving averages of a network, which must follow its conversion and its warm start.

At the start nothing but its name tells an average from a teacher that is a copy of the network.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.conversion.scheme import excludes
from lightning_prom.conversion.staying_float import may_go_back
from lightning_prom.layer_state import STAYS_FLOAT
from lightning_prom.layers import PReLU, is_converted, make_float
from lightning_prom.training.packages import stock_callbacks

_WORDS = {"ema", "swa", "avg", "average", "averaged", "averaging", "shadow", "momentum"}


class Average(NamedTuple):
    copy: nn.Module
    original: nn.Module


def find(trainer: Trainer, module: LightningModule, scheme: Scheme | None) -> list[Average]:
    """The copies of the module's networks that it or a callback holds, such as `self.ema`."""
    owners = (module, *trainer.callbacks)  # type: ignore[attr-defined]
    holders = [holder for owner in owners for holder in _holders(owner)]
    if not holders:
        return []
    live = [part for child in module.children() if child not in holders for part in child.modules()]
    originals: dict[object, list[nn.Module]] = {}
    for part in (module, *live):
        if part._modules and (layout := _layout(part)):
            originals.setdefault(layout, []).append(part)

    def copies_in(part: nn.Module) -> Iterator[Average]:
        alike = originals.get(_layout(part), [])
        same = [other for other in alike if all(map(_equal, _kernels(part), _kernels(other)))]
        learns = part.training and any(kernel.requires_grad for kernel in _kernels(part))
        if not alike:
            for child in part.children():
                yield from copies_in(child)
        elif part not in alike and (same or not learns):
            yield Average(part, (same or alike)[0])

    excluded = [child for name, child in module.named_children() if excludes(scheme, name)]
    return [copy for holder in holders if holder not in excluded for copy in copies_in(holder)]


def follow_conversion(averages: Iterable[Average]) -> None:
    for copy, original in averages:
        if is_converted(original) and not is_converted(copy):
            apply_scheme(copy, scheme_of(original), stored=True)
            for ours, theirs in zip(copy.modules(), original.modules(), strict=True):
                if isinstance(ours, PReLU):
                    ours.load_state_dict(theirs.state_dict())
        for name, part in original.named_modules():
            if STAYS_FLOAT in vars(part) and may_go_back(twin := copy.get_submodule(name)):
                make_float(twin)


def follow_warm_start(averages: list[Average]) -> None:
    """An average of the float weights is of no use, so it starts again from the fitted ones."""
    follow_conversion(averages)
    for copy, original in averages:
        copy.load_state_dict(original.state_dict())


def copy_again(trainer: Trainer, module: LightningModule, stage: str) -> None:
    """Lightning's own averages copy the module in their setup, perhaps before it had layers."""
    for callback in stock_callbacks(trainer, "StochasticWeightAveraging", "WeightAveraging"):
        callback.setup(trainer, module, stage)


def attributes_of(owner: object) -> dict[str, Any]:
    """With a module's parameters, buffers and children among them, in that order."""
    own = dict(getattr(owner, "__dict__", {}))
    if isinstance(owner, nn.Module):
        own = own.pop("_parameters") | own.pop("_buffers") | own.pop("_modules") | own
    return own


def says_average(owner: object, name: str, value: object) -> bool:
    """Whether an attribute's name or class says so, or the class of the callback that has it."""
    kind = "" if isinstance(owner, nn.Module) else type(owner).__name__
    words = re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", f"{kind} {name} {type(value).__name__}")
    return any(word.lower() in _WORDS for word in words)


def _holders(owner: object) -> Iterator[nn.Module]:
    for name, value in attributes_of(owner).items():
        if says_average(owner, name, value):
            inside = value if isinstance(value, list) else attributes_of(value).values()
            found = [value] if isinstance(value, nn.Module) else inside
            yield from (part for part in found if isinstance(part, nn.Module))


def _kernels(module: nn.Module) -> list[Tensor]:
    return [parameter for parameter in module.parameters() if parameter.ndim > 1]


def _layout(module: nn.Module) -> tuple[object, ...]:
    """What a float network and its conversion have in common."""
    return tuple((name, p.shape) for name, p in module.named_parameters() if p.ndim > 1)


def _equal(one: Tensor, other: Tensor) -> bool:
    return torch.equal(one, other.to(one))
