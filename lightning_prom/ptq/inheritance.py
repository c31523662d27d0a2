"""Start a network from a trained relative of another width or depth."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, convert
from lightning_prom.conversion.inspection import wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layers import PReLU, is_converted, quantized_layers
from lightning_prom.models.architectures import build, head_size, identify, replace_head
from lightning_prom.models.info import attach
from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.ptq.channels import Channels, Place, channels_of, is_pointwise, wiring
from lightning_prom.ptq.families import Block, Outline, Unit, outline
from lightning_prom.ptq.repeats import Repeats, choose, nearest_scale
from lightning_prom.quantizers import Rule


class Legacy(NamedTuple):
    """What an heir got.

    Attributes:
        units: The relative's unit for each of the heir's that has one.
        is_alike: Whether both have the same units, and differ at most in their widths.
    """

    repeats: dict[Place, Repeats]
    units: dict[Unit, Unit]
    is_alike: bool

    @property
    def is_whole(self) -> bool:
        """Whether the heir has no part to learn anew, and lost none."""
        return self.is_alike and all(repeats.keeps_all for repeats in self.repeats.values())


def inherit(relative: nn.Module, heir: nn.Module | str) -> nn.Module:
    """A network of the heir's shape that starts from a trained relative's weights.

    A wider or deeper heir computes what the relative does: its further channels are repeats, and
    its further blocks add nothing until they are trained. A narrower one keeps the channels that
    matter most. The result is float if the relative is, so that `PROMCallback` gives it a warm
    start. Both arguments are left unchanged.

    Args:
        relative: A MobileNetV2, RegNet, ResNet or ResNeXt, float or PROM.
        heir: The name of a variant of the same family, or such a float network.
    """
    if not isinstance(relative, nn.Module) or not isinstance(heir, nn.Module | str):
        raise PROMError("inherit takes a trained network, and then a variant's name or a network.")
    classes = head_size(relative) or 1
    heir = build(heir, classes) if isinstance(heir, str) else copy.deepcopy(heir)
    if is_converted(heir):
        raise PROMError("The heir is converted already. Pass a float network or a variant's name.")
    if not are_related(relative, heir):
        raise PROMError(
            f"A {identify(heir) or type(heir).__name__} cannot inherit from a "
            f"{identify(relative) or type(relative).__name__}: both must be MobileNetV2s, RegNets, "
            "or ResNets with the same kind of block. Distillation works between any two."
        )
    if head_size(heir) != classes:
        replace_head(heir, classes)
    copy_weights(with_float_weights(relative), heir)
    set_nearest_codes(heir)
    facts = metadata_of(relative).after_training(same_head=True)
    attach(heir, replace(facts, architecture=identify(heir)))
    return heir.eval()


def are_related(one: nn.Module, other: nn.Module) -> bool:
    first, second = outline(one), outline(other)
    return bool(first and second and _build_of(first) == _build_of(second))


@torch.no_grad()
def with_float_weights(network: nn.Module) -> nn.Module:
    """A copy whose layers hold the weights that they compute with, instead of latent ones."""
    network = copy.deepcopy(wholly_uncompiled(network)).float().cpu()
    for _, layer in quantized_layers(network):
        layer.weight.copy_(torch.mul(*layer.quantized_weight()))
    return network.eval()


@torch.no_grad()
def set_nearest_codes(network: nn.Module) -> None:
    """Give each ternary layer latent weights whose codes and scale come nearest to its weights."""
    for _, layer in quantized_layers(network):
        if layer.rule is Rule.TERNARY:
            scale = nearest_scale(layer.weight)
            codes = (layer.weight / scale).round().clamp(-1, 1)
            layer.weight.copy_(spread(latent_weights(codes, scale, layer.rule), layer.rule))


@torch.no_grad()
def copy_weights(relative: nn.Module, heir: nn.Module) -> Legacy:
    """Fill the heir in place, from a related network that holds float weights.

    If the relative is converted, the heir is too, so that it can take the slopes.
    """
    if is_converted(relative) and not is_converted(heir):
        convert(heir, Scheme(prelu=any(isinstance(m, PReLU) for m in relative.modules())))
    for slope in _slopes(heir):
        slope.zero_()  # as a ReLU's
    old, new = outline(relative), outline(heir)
    assert old is not None and new is not None
    is_as_deep = [*map(len, old.stages)] == [*map(len, new.stages)]
    pairs = _Pairs({new.stem: old.stem}, is_alike=is_as_deep)
    for old_stage, new_stage in zip(old.stages, new.stages, strict=True):
        for index, block in enumerate(new_stage):
            pairs.add(block, old_stage[index] if index < len(old_stage) else None)
    if new.tail and old.tail:
        pairs.units[new.tail] = old.tail

    wires = wiring(new)
    repeats = _choose_repeats(pairs.units, wires, channels_of(old), channels_of(new))
    for unit, source in pairs.units.items():
        read, written = wires[unit]
        weight = source.conv.weight[repeats[written].source]
        if read is not None:
            weight = repeats[read].columns(weight, unit.conv.groups, is_pointwise(unit.conv))
        unit.conv.weight.copy_(weight)
        _copy_norm(unit.norm, source.norm, repeats[written])
    last = repeats[max(place for place in repeats if len(place) == 1)]
    new.head.weight.copy_(last.columns(old.head.weight[..., None, None], 1, False).flatten(1))
    if new.head.bias is not None:
        new.head.bias.copy_(0 if old.head.bias is None else old.head.bias)
    _copy_slopes(relative, heir, pairs.blocks)
    return Legacy(repeats, pairs.units, pairs.is_alike)


@dataclass
class _Pairs:
    """Each of the heir's units that has a counterpart, with that counterpart."""

    units: dict[Unit, Unit]
    is_alike: bool
    blocks: dict[nn.Module, nn.Module] = field(default_factory=dict)

    def add(self, block: Block, counterpart: Block | None) -> None:
        if counterpart:
            self.blocks[block.module] = counterpart.module
        elif isinstance(last := getattr(block.module, "activation", None), PReLU):
            nn.init.ones_(last.weight)  # after a RegNet's sum, where it must change nothing
        if counterpart and block.shortcut and counterpart.shortcut:
            self.units[block.shortcut] = counterpart.shortcut
        if counterpart and _grouping(block) == _grouping(counterpart):
            self.units |= dict(zip(block.branch, counterpart.branch, strict=True))
            return
        # A dense 3×3 convolution does not fit into a grouped one, so that branch starts anew.
        self.is_alike = False
        nn.init.zeros_(block.branch[-1].norm.weight)
        nn.init.zeros_(block.branch[-1].norm.bias)


def _build_of(network: Outline) -> object:
    """All that two networks must share for one to inherit from the other."""
    firsts = [stage[0] for stage in network.stages]
    kernels = [[conv.kernel_size for conv, _ in block.branch] for block in firsts]
    stem = network.stem.conv
    sums = [(block.is_residual, block.shortcut is None) for block in firsts]
    return network.family, stem.in_channels, stem.kernel_size, kernels, sums


def _grouping(block: Block) -> list[bool]:
    return [conv.groups > 1 for conv, _ in block.branch]


def _choose_repeats(
    pairs: dict[Unit, Unit],
    wires: dict[Unit, tuple[Place | None, Place]],
    old: dict[Place, Channels],
    new: dict[Place, Channels],
) -> dict[Place, Repeats]:
    """From the back, since a grouped layer must read the same groups that it writes."""
    repeats: dict[Place, Repeats] = {}
    for unit in reversed([unit for unit in wires if unit in pairs]):
        read, written = wires[unit]
        groups = (pairs[unit].conv.groups, unit.conv.groups)
        if written not in repeats:
            digits = bool(new[written].pointwise_readers)
            importance, clipped = old[written].importance(), old[written].clipped()
            repeats[written] = choose(importance, len(new[written]), groups, digits, None, clipped)
        if read is not None and unit.conv.groups > 1:
            order = repeats[written].groups
            repeats[read] = choose(old[read].importance(), len(new[read]), groups, False, order)
    return repeats


def _copy_norm(norm: nn.BatchNorm2d, source: nn.BatchNorm2d, repeats: Repeats) -> None:
    assert source.running_mean is not None and source.running_var is not None
    variance = source.running_var[repeats.source]
    other_epsilon = ((variance + norm.eps) / (variance + source.eps)).sqrt()
    state = {
        "weight": source.weight[repeats.source] * repeats.gain * other_epsilon,
        "bias": source.bias[repeats.source] * repeats.gain,
        "running_mean": source.running_mean[repeats.source],
        "running_var": variance,
    }
    norm.load_state_dict(norm.state_dict() | state)


def _copy_slopes(relative: nn.Module, heir: nn.Module, twins: dict[nn.Module, nn.Module]) -> None:
    """Block by block, and then those of the stem and the tail, which lie outside all blocks."""
    known = (outline(network) for network in (heir, relative))
    inner = {part for o in known if o for block in o.blocks for part in block.module.modules()}
    pairs = [(_slopes(new), _slopes(old)) for new, old in twins.items()]
    pairs.append((_slopes(heir, but=inner), _slopes(relative, but=inner)))
    for ours, theirs in pairs:
        for slope, source in zip(ours, theirs, strict=False):
            slope.copy_(source)


def _slopes(module: nn.Module, but: Collection[nn.Module] = ()) -> list[Tensor]:
    return [part.weight for part in module.modules() if isinstance(part, PReLU) and part not in but]
