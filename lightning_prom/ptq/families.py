"""One outline for the networks that can inherit from each other: MobileNetV2, RegNet and ResNet.

Each is a stem, stages of blocks, and a head. Those of torchvision and of timm are known.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, takewhile
from typing import Any, NamedTuple

from torch import nn
from torchvision.models import MobileNetV2, RegNet

from lightning_prom.conversion.inspection import is_resnet, uncompiled

MOBILENET, REGNET = "MobileNetV2", "RegNet"
# Channels can be rescaled and copied only through activations that are straight on either side.
_RELUS = (nn.ReLU, nn.ReLU6, nn.PReLU, nn.LeakyReLU)


class Unit(NamedTuple):
    """A convolution and the batch norm that follows it."""

    conv: nn.Conv2d
    norm: nn.BatchNorm2d


@dataclass(frozen=True)
class Block:
    module: nn.Module
    branch: list[Unit]
    shortcut: Unit | None  # a convolution beside the branch, whose output is added to it
    is_residual: bool  # whether the block's input itself is added to the branch


@dataclass(frozen=True)
class Outline:
    """Only the first block of a stage changes the number of channels."""

    family: str
    entrance: list[nn.Module]  # all that runs before the first block, in order
    stem: Unit
    stages: list[list[Block]]
    tail: Unit | None  # between the last block and the pooling
    head: nn.Linear
    tail_end: nn.Module | None = None  # returns the tail's map, after its activation

    @property
    def blocks(self) -> list[Block]:
        return [block for stage in self.stages for block in stage]

    @property
    def ceiling(self) -> float:
        """The value at which its activations clip."""
        return 6 if has_relu6(self.blocks[0].module) else math.inf

    @property
    def units(self) -> list[Unit]:
        inner = [unit for block in self.blocks for unit in (*block.branch, block.shortcut)]
        return [unit for unit in (self.stem, *inner, self.tail) if unit]


def outline(network: nn.Module) -> Outline | None:
    """None for a network of another family, or with layers that the outline has no place for."""
    network = uncompiled(network)
    try:
        if isinstance(network, MobileNetV2):
            found = _mobilenet(network)
        elif isinstance(network, RegNet):
            found = _regnet(network)
        elif is_resnet(network):
            found = _resnet(network)
        elif _is_timms(network, "EfficientNet") and _has_only_relus(network):
            found = _timm_mobilenet(network)  # timm's MobileNetV2s are of that class
        elif _is_timms(network, "RegNet") and _has_only_relus(network):
            found = _timm_regnet(network)
        else:
            return None
    except (AttributeError, IndexError, ValueError):  # it is built of other parts
        return None
    placed = {found.head, *(module for unit in found.units for module in unit)}
    weighty = {m for m in network.modules() if m._parameters and not isinstance(m, nn.PReLU)}
    return found if isinstance(found.head, nn.Linear) and placed == weighty else None


def outline_of(network: nn.Module) -> Outline:
    """For a network that is known to have one."""
    known = outline(network)
    assert known is not None
    return known


def trunk(network: Any) -> list[nn.Module]:
    """The stem and the blocks, which run one after another. None are known of other families."""
    if known := outline(network):
        return [*known.entrance, *(block.module for block in known.blocks)]
    if _is_timms(network, "MobileNetV3", "EfficientNet"):  # the first is MobileNetV4's class too
        return [network.conv_stem, network.bn1, *chain.from_iterable(network.blocks)]
    return []


def module_names(*networks: nn.Module) -> dict[nn.Module, str]:
    return {module: name for network in networks for name, module in network.named_modules()}


def has_relu6(network: nn.Module) -> bool:
    return any(isinstance(part, nn.ReLU6) for part in network.modules())


def parts_before(network: nn.Module, block: nn.Module) -> list[str]:
    """The names of the modules that run one after another, before that block."""
    parts, names = trunk(network), module_names(network)
    return [names[part] for part in parts[: parts.index(block)]]


def _is_timms(network: nn.Module, *kinds: str) -> bool:
    return type(network).__name__ in kinds and type(network).__module__.startswith("timm.")


def _has_only_relus(network: nn.Module) -> bool:
    """timm keeps its activations inside its norms."""
    activations = [getattr(part, "act", None) for part in network.modules()]
    return all(isinstance(act, (*_RELUS, nn.Identity)) for act in filter(None, activations))


def _mobilenet(network: MobileNetV2) -> Outline:
    stem, *blocks, tail = network.features
    stages = _as_stages(Block(b, _units(b), None, b.use_res_connect) for b in blocks)
    head = network.classifier[-1]
    return Outline(MOBILENET, [stem], _unit(stem), stages, _unit(tail), head, tail)


def _timm_mobilenet(network: Any) -> Outline:
    blocks = (block for stage in network.blocks for block in stage)
    stages = _as_stages(Block(b, _units(b), None, b.has_skip) for b in blocks)
    stem, tail = Unit(network.conv_stem, network.bn1), Unit(network.conv_head, network.bn2)
    return Outline(MOBILENET, [*stem], stem, stages, tail, network.classifier, tail.norm)


def _as_stages(blocks: Iterable[Block]) -> list[list[Block]]:
    stages: list[list[Block]] = []
    for block in blocks:
        if not (stages and block.is_residual):
            stages.append([])
        stages[-1].append(block)
    return stages


def _regnet(network: RegNet) -> Outline:
    stages = [
        [_block(block, _units(block.f), block.proj) for block in stage]
        for stage in network.trunk_output
    ]
    return Outline(REGNET, [network.stem], _unit(network.stem), stages, None, network.fc)


def _timm_regnet(network: Any) -> Outline:
    stages = [
        [_resnet_block(block) for block in stage.children()]
        for stage in (network.s1, network.s2, network.s3, network.s4)
    ]
    return Outline(REGNET, [network.stem], _unit(network.stem), stages, None, network.head.fc)


def _resnet(network: nn.Module) -> Outline:
    part = network.get_submodule
    stages = [
        [_resnet_block(block) for block in part(f"layer{number}").children()]
        for number in (1, 2, 3, 4)
    ]
    entrance = [*takewhile(lambda child: child is not part("layer1"), network.children())]
    stem = _unit(nn.Sequential(*entrance))
    return Outline("ResNet", entrance, stem, stages, None, part("fc"))  # type: ignore[arg-type]


def _resnet_block(block: nn.Module) -> Block:
    parts = dict(block.named_children())
    shortcut = parts.pop("downsample", None)
    shortcut = None if isinstance(shortcut, nn.Identity) else shortcut
    return _block(block, _units(nn.Sequential(*parts.values())), shortcut)


def _block(module: nn.Module, branch: list[Unit], shortcut: nn.Module | None) -> Block:
    return Block(module, branch, _unit(shortcut) if shortcut else None, shortcut is None)


def _unit(module: nn.Module) -> Unit:
    (unit,) = _units(module)
    return unit


def _units(module: nn.Module) -> list[Unit]:
    convs = [m for m in module.modules() if isinstance(m, nn.Conv2d) and m.bias is None]
    norms = [m for m in module.modules() if isinstance(m, nn.BatchNorm2d)]
    return [Unit(conv, norm) for conv, norm in zip(convs, norms, strict=True)]
