"""The first blocks of a trained student can stay as they are, while the rest learns.

They take most of a step's time and hold few of the weights. Frozen, they run once for each crop,
and the student's step begins with their output.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError
from lightning_prom.training.distillation import folding
from lightning_prom.training.distillation.matching import maps_of
from lightning_prom.transfer.families import first_parts, outline
from lightning_prom.transfer.inheritance import with_float_weights


class FrozenBlocks:
    """All of a network up to the first block that shrinks the images by `stride`, and that block.

    Attributes:
        names: Of those parts, in the order in which they run.
        quick: A folded copy of them.
    """

    def __init__(self, network: nn.Module, stride: int, images: Tensor) -> None:
        self.names = _names_up_to(stride, network, images[:2])
        self._parts = [network.get_submodule(name).requires_grad_(False) for name in self.names]
        copy = with_float_weights(network)
        layers = [name for name, part in copy.named_modules() if isinstance(part, nn.Conv2d)]
        folding.freeze(copy, layers, images)
        self.quick = nn.Sequential(*map(copy.get_submodule, self.names)).requires_grad_(False)
        self.quick.to(memory_format=torch.channels_last)

    def holds(self, name: str) -> bool:
        """Whether the named module is one of the parts, or lies in one, or is made of them."""
        *_, last = self.names
        within = any(f"{name}.".startswith(f"{part}.") for part in self.names)
        around = any(part.startswith(f"{name}.") for part in self.names)
        return within or (around and not last.startswith(f"{name}."))

    @contextmanager
    def skipped(self) -> Iterator[None]:
        """The network takes the output of `quick` in the place of images."""
        for part in self._parts:
            vars(part)["forward"] = _unchanged
        try:
            yield
        finally:
            for part in self._parts:
                del vars(part)["forward"]


def _unchanged(input: Tensor) -> Tensor:
    return input


def _names_up_to(stride: int, network: nn.Module, images: Tensor) -> list[str]:
    known = outline(network)
    if known is None:
        raise PROMError(
            "Only a MobileNetV2, RegNet, ResNet or ResNeXt can be partly frozen. "
            "Leave out frozen_stride."
        )
    name_of = {module: name for name, module in network.named_modules()}
    maps = maps_of(network.eval(), [name_of[block.module] for block in known.blocks[:-1]], [images])
    for name, map_ in maps.items():
        if map_.shape[1] <= -(-images.shape[2] // stride):
            return first_parts(network, name)
    raise PROMError(f"frozen_stride={stride} would leave no block to learn. Choose a smaller one.")
