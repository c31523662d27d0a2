"""Start a network from a trained relative of another width or depth."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, convert
from lightning_prom.conversion.inspection import wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layers import PReLU, QuantLayer, is_converted, quantized_layers
from lightning_prom.models.architectures import build, head_size, identify, replace_head
from lightning_prom.models.info import attach
from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.ptq.channel_map import ChannelMap, map_channels
from lightning_prom.ptq.channels import (
    Channels,
    Place,
    channels_of,
    connections,
    is_pointwise,
    last_place,
)
from lightning_prom.ptq.families import Block, Outline, Unit, outline, outline_of
from lightning_prom.ptq.solvers import lloyd_scale, nearest_codes
from lightning_prom.quantizers import Rule


class Correspondence(NamedTuple):
    """What a network took from its source.

    Attributes:
        units: The source's unit for each of its own that has one.
        is_alike: Whether both have the same units, and differ at most in their widths.
    """

    channel_maps: dict[Place, ChannelMap]
    units: dict[Unit, Unit]
    is_alike: bool

    @property
    def keeps_all(self) -> bool:
        return all(channel_map.keeps_all for channel_map in self.channel_maps.values())


def inherit(relative: nn.Module, heir: nn.Module | str) -> nn.Module:
    """A network of the heir's shape that starts from a trained relative's weights.

    A wider or deeper heir computes what the relative does: its further channels are copies, and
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
    description = metadata_of(relative).after_training(same_head=True)
    attach(heir, replace(description, architecture=identify(heir)))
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
    """Give each one-term layer latent weights whose codes and scale come nearest to its weights."""
    for _, layer in quantized_layers(network):
        if layer.rule is Rule.TERNARY:
            scale = lloyd_scale(layer.weight)
            codes = nearest_codes(layer.weight / scale)
            layer.weight.copy_(spread(latent_weights(codes, scale, layer.rule), layer.rule))


@torch.no_grad()
def copy_weights(source: nn.Module, target: nn.Module) -> Correspondence:
    """Fill the target in place, from a related network that holds float weights.

    If the source is converted, the target is too, so that it can take the slopes. It gets as many
    terms as any layer of the source has.
    """
    if is_converted(source) and not is_converted(target):
        prelu = any(isinstance(m, PReLU) for m in source.modules())
        terms = max(layer.rule.terms for _, layer in quantized_layers(source))
        convert(target, Scheme(prelu=prelu, terms=terms))
    old, new = outline_of(source), outline_of(target)
    blocks = [
        pair
        for stages in zip(new.stages, old.stages, strict=True)
        for pair in zip(*stages, strict=False)
    ]
    units = _pair_units(new, old, blocks)
    places = connections(new)
    maps = _channel_maps(units, places, channels_of(old), channels_of(new))
    for unit, twin in units.items():
        read, written = places[unit]
        weight = twin.conv.weight[maps[written].source]
        if read is not None and is_pointwise(unit.conv) and _has_terms(twin.conv):
            weight = maps[read].first_copies(weight)
        elif read is not None:
            weight = maps[read].columns(weight, unit.conv.groups, is_pointwise(unit.conv))
        unit.conv.weight.copy_(weight)
        if is_converted(source):
            _copy_input_factors(unit.conv, twin.conv, maps[read] if read else None)
        _copy_norm(unit.norm, twin.norm, maps[written])
    head = maps[last_place(new)].columns(old.head.weight[..., None, None], 1, False)
    new.head.weight.copy_(head.flatten(1))
    if new.head.bias is not None:
        new.head.bias.copy_(0 if old.head.bias is None else old.head.bias)
    for _, norm in (block.branch[-1] for block in new.blocks if block.branch[-1] not in units):
        norm.weight.zero_()  # a branch without a counterpart adds nothing until it is trained
        norm.bias.zero_()
    _copy_slopes(source, target, {ours.module: theirs.module for ours, theirs in blocks})
    return Correspondence(maps, units, len(units) == len(new.units) == len(old.units))


def _pair_units(new: Outline, old: Outline, blocks: list[tuple[Block, Block]]) -> dict[Unit, Unit]:
    pairs = [(new.stem, old.stem), (new.tail, old.tail)]
    for ours, theirs in blocks:
        pairs.append((ours.shortcut, theirs.shortcut))
        if _grouping(ours) == _grouping(theirs):  # a dense 3×3 kernel fits into no grouped one
            pairs += zip(ours.branch, theirs.branch, strict=True)
    return {ours: theirs for ours, theirs in pairs if ours and theirs}


def _build_of(network: Outline) -> object:
    """All that two networks must share for one to inherit from the other."""
    firsts = [stage[0] for stage in network.stages]
    kernels = [[conv.kernel_size for conv, _ in block.branch] for block in firsts]
    stem = network.stem.conv
    sums = [(block.is_residual, block.shortcut is None) for block in firsts]
    return network.family, stem.in_channels, stem.kernel_size, kernels, sums


def _grouping(block: Block) -> list[bool]:
    return [conv.groups > 1 for conv, _ in block.branch]


def _channel_maps(
    twins: dict[Unit, Unit],
    places: dict[Unit, tuple[Place | None, Place]],
    old: dict[Place, Channels],
    new: dict[Place, Channels],
) -> dict[Place, ChannelMap]:
    """From the back, since a grouped layer must read the same groups that it writes."""
    maps: dict[Place, ChannelMap] = {}
    for unit in reversed([unit for unit in places if unit in twins]):
        read, written = places[unit]
        groups = (twins[unit].conv.groups, unit.conv.groups)
        if written not in maps:
            count, digits = len(new[written]), bool(new[written].pointwise_readers)
            importance, clipped = old[written].importance(), old[written].clipped()
            maps[written] = map_channels(importance, count, groups, digits, None, clipped)
        if read is not None and unit.conv.groups > 1:
            order = maps[written].groups
            maps[read] = map_channels(old[read].importance(), len(new[read]), groups, False, order)
    return maps


def _has_terms(layer: nn.Module) -> bool:
    return isinstance(layer, QuantLayer) and layer.rule.terms > 1


def _copy_input_factors(layer: Any, source: Any, channels: ChannelMap | None) -> None:
    if (factors := source.input_factors) is not None:
        layer.reset_input_factors()
        layer.input_factors.copy_(factors if channels is None else factors[channels.source])


def _copy_norm(norm: nn.BatchNorm2d, source: nn.BatchNorm2d, channels: ChannelMap) -> None:
    assert source.running_mean is not None and source.running_var is not None
    variance = source.running_var[channels.source]
    other_epsilon = ((variance + norm.eps) / (variance + source.eps)).sqrt()
    state = {
        "weight": source.weight[channels.source] * channels.gain * other_epsilon,
        "bias": source.bias[channels.source] * channels.gain,
        "running_mean": source.running_mean[channels.source],
        "running_var": variance,
    }
    norm.load_state_dict(norm.state_dict() | state)


def _copy_slopes(source: nn.Module, target: nn.Module, twins: dict[nn.Module, nn.Module]) -> None:
    """Block by block, and then those of the stem and the tail, which lie outside all blocks."""
    for slope in _slopes(target):
        slope.zero_()  # as a ReLU's
    blocks = [block.module for each in (target, source) for block in outline_of(each).blocks]
    for block in {block.module for block in outline_of(target).blocks} - twins.keys():
        if isinstance(last := getattr(block, "activation", None), PReLU):
            last.weight.fill_(1)  # after an added RegNet block's sum, where it must change nothing
    inner = {part for block in blocks for part in block.modules()}
    pairs = [(_slopes(new), _slopes(old)) for new, old in twins.items()]
    pairs.append((_slopes(target, but=inner), _slopes(source, but=inner)))
    for ours, theirs in pairs:
        for slope, twin in zip(ours, theirs, strict=False):
            slope.copy_(twin)


def _slopes(module: nn.Module, but: Collection[nn.Module] = ()) -> list[Tensor]:
    return [part.weight for part in module.modules() if isinstance(part, PReLU) and part not in but]
