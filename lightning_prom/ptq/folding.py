"""A form of a network that is quick to train, for a student that starts from trained weights.

Each batch norm is folded into the convolution before it, activations need not be rounded, and each
parameter is measured in a unit of its own size, so that one learning rate suits them all.
"""

import copy
from collections import OrderedDict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_weights

from lightning_prom.conversion.dataflow import trace_dataflow
from lightning_prom.conversion.observing import recording
from lightning_prom.layers import (
    PReLU,
    QuantConv1d,
    QuantConv2d,
    QuantConv2dSame,
    QuantLayer,
    QuantLinear,
    quantized_layers,
    set_rounding,
)
from lightning_prom.models.architectures import load_tensors
from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.ptq.equalization import by_column, equalize_inputs
from lightning_prom.ptq.families import module_names
from lightning_prom.ptq.solvers import clipping_scale, lloyd_scale, nearest_codes, with_peaks
from lightning_prom.quantizers import Rule, int8, rounded

_LINEAR_UNIT = 0.3  # which slows a last layer down, as its noise goes straight into the logits
_TIMM_NORM = "BatchNormAct2d"  # a batch norm that then runs its children: dropout and activation


class FoldedLayer(QuantLayer):
    """output = weight × unit × exp(gain) applied to (input − its mean), + centre + shift × spread

    Without the mean, a change of one weight would shift the whole output, which a batch norm would
    have undone. Nothing here rounds the weights: those of a ternary layer are to become its codes.
    """

    gain: Tensor
    shift: Tensor
    unit: Tensor
    input_mean: Tensor
    centre: Tensor
    spread: Tensor

    def forward(self, input: Tensor) -> Tensor:
        weight = self.weight * (self.unit * self.gain.exp().view_as(self.unit))
        bias = self.bias_for(weight)
        if self.rounds_input:
            input = rounded(self.equalized(input), int8)
        elif self.input_factors is not None:  # there are far fewer weights than inputs
            weight = weight * by_column(self, self.input_factors)
        return self._apply_weight(input, weight, bias)

    def bias_for(self, weight: Tensor) -> Tensor:
        return self.centre + self.shift * self.spread - self.response_to_mean(weight)

    def quantized_weight(self) -> tuple[Tensor, Tensor]:
        scale = self.unit * self.gain.detach().exp().view_as(self.unit)
        if self.rule.terms > 1:
            largest = self.rule.largest_code
            return nearest_codes(with_peaks(self.weight.detach(), largest), largest), scale
        if self.rule.is_ternary:
            return nearest_codes(self.weight.detach()), scale
        return self.rule.quantize(self.weight.detach() * scale)

    def response_to_mean(self, weight: Tensor) -> Tensor:
        groups, inputs = getattr(self, "groups", 1), weight.shape[1]
        sums = weight.flatten(2).sum(2) if weight.shape[2:].numel() > 1 else weight
        with torch.autocast(weight.device.type, enabled=False):
            return (self.input_mean.view(groups, 1, -1) @ sums.view(groups, -1, inputs).mT).view(-1)


class _FoldedConv1d(FoldedLayer, QuantConv1d): ...


class _FoldedConv2d(FoldedLayer, QuantConv2d): ...


class _FoldedConv2dSame(FoldedLayer, QuantConv2dSame): ...


class _FoldedLinear(FoldedLayer, QuantLinear): ...


_FOLDED: dict[type, type] = {
    QuantConv1d: _FoldedConv1d,
    QuantConv2d: _FoldedConv2d,
    QuantConv2dSame: _FoldedConv2dSame,
    QuantLinear: _FoldedLinear,
}


class Folded(NamedTuple):
    network: nn.Module
    norms: dict[str, str]  # the name of the norm that each layer took in


@torch.no_grad()
def fold(
    student: nn.Module,
    batches: Sequence[Tensor],
    finer: float = 1,
    idle: Iterable[str] = (),
    has_codes: bool = False,
) -> Folded:
    """The quick form of a converted network that holds float weights.

    A one-term layer's unit is `finer` times smaller than the best one for plain rounding. The
    `idle` blocks are left out, so they must pass their input on unchanged. Weights that are codes
    times a scale already keep their input factors.
    """
    network = copy.deepcopy(student).eval()
    for name in idle:
        network.set_submodule(name, nn.Identity())
    layers = [layer for _, layer in quantized_layers(network)]
    norms = freeze(network, layers, batches[0])
    if not has_codes:
        equalize_inputs(network, batches)
    moments = _moments(network, layers, batches)
    for layer in layers:
        if layer in moments:
            _fold_layer(layer, *moments[layer], finer)
        else:  # it does not run, as an auxiliary head
            set_rounding([layer.requires_grad_(False)], weight=True, input=True)
    return Folded(network, norms)


@torch.no_grad()
def unfold(folded: nn.Module, norms: dict[str, str], student: nn.Module) -> None:
    """Give the network that `fold` was given the function of its quick form."""
    plain = {name for name, part in folded.named_modules() if not isinstance(part, QuantLayer)}
    state = {k: v for k, v in folded.state_dict().items() if k.rpartition(".")[0] in plain}
    load_tensors(student, student.state_dict() | state)
    for name, layer in quantized_layers(folded):
        if not isinstance(layer, FoldedLayer):
            continue
        target: Any = student.get_submodule(name)
        codes, scale = layer.quantized_weight()
        weight = codes * scale
        bias = layer.bias_for(weight)
        if name in norms:
            # The norm takes the scale, which leaves weights as large as a fresh layer's.
            length = weight.flatten(1).norm(dim=1).clamp(min=1e-12) / 2**0.5
            scale = scale / length.view_as(scale)
            norm: Any = student.get_submodule(norms[name])
            mean = layer.response_to_mean(weight)
            norm.running_mean.copy_(mean / length)
            norm.running_var.copy_((layer.spread / length).square())
            norm.weight.copy_(length * (norm.running_var + norm.eps).sqrt())
            norm.bias.copy_(bias + mean)
            bias = torch.zeros_like(bias)
        target.weight.copy_(spread(latent_weights(codes, scale, layer.rule), layer.rule))
        if layer.input_factors is not None:
            target.input_factors.copy_(layer.input_factors)
        if target.bias is not None:
            target.bias.copy_(bias)


def learning_layers(network: nn.Module) -> list[FoldedLayer]:
    return [m for m in network.modules() if isinstance(m, FoldedLayer) and m.weight.requires_grad]


def can_fold(student: nn.Module) -> bool:
    """Not with one scale for a whole layer, nor with weights that several layers share."""
    layers = [layer for _, layer in quantized_layers(student)]
    return len({layer.weight for layer in layers}) == len(layers) and all(
        type(layer) in _FOLDED and layer.rule is not Rule.TERNARY_PER_TENSOR for layer in layers
    )


@torch.no_grad()
def freeze(network: nn.Module, layers: Collection[nn.Module], images: Tensor) -> dict[str, str]:
    """Fold norms into these layers, fix the slopes and stop rounding. Returns both their names."""
    set_rounding(network.modules(), weight=False, input=False)
    flow = trace_dataflow(network, layers, lambda: network(images[:2].clone()))
    names, norms = module_names(network), {}
    for conv in layers:
        norm: Any = flow.norm_after(conv)
        is_known = type(norm) is nn.BatchNorm2d or type(norm).__name__ == _TIMM_NORM
        if not (isinstance(conv, nn.Conv2d) and is_known and norm.affine):
            continue
        norms[names[conv]] = names[norm]
        state = (norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias)
        conv.weight, conv.bias = fuse_conv_bn_weights(conv.weight, conv.bias, *state)
        _replace(network, norm, nn.Sequential(OrderedDict(norm.named_children())))
    for part in [part for part in network.modules() if isinstance(part, PReLU)]:
        slope = part.weight.item()
        _replace(network, part, nn.LeakyReLU(slope, vars(part)["inplace"] and slope >= 0))
    return norms


def _replace(network: nn.Module, old: nn.Module, new: nn.Module) -> None:
    for parent in list(network.modules()):
        parent._modules.update({k: new.eval() for k, v in parent._modules.items() if v is old})


def _moments(
    network: nn.Module, layers: Iterable[QuantLayer], batches: Sequence[Tensor]
) -> dict[nn.Module, tuple[Tensor, Tensor]]:
    """For each layer that runs, its input's mean and its output's standard deviation."""

    def moments(layer: QuantLayer, input: Tensor, output: Tensor) -> tuple[Tensor, Tensor]:
        axis, input = -layer._image_dims, layer.equalized(input)
        x, y = (t.movedim(axis, -1).reshape(-1, t.shape[axis]) for t in (input, output))
        return x.mean(0), y.var(0, correction=0)

    with recording(layers, moments) as seen:
        for batch in batches:
            network(batch.clone())
    stacks = {layer: [*map(torch.stack, zip(*rows, strict=True))] for layer, rows in seen.items()}
    return {layer: (x.mean(0), y.mean(0).sqrt()) for layer, (x, y) in stacks.items()}


def _fold_layer(layer: Any, input_mean: Tensor, deviation: Tensor, finer: float) -> None:
    weight, bias = layer.weight.detach(), layer.bias
    if layer.rule.terms > 1:
        unit = clipping_scale(weight, layer.rule.largest_code)
    elif layer.rule.is_ternary:
        unit = lloyd_scale(weight) / finer
    else:
        unit = weight.square().mean(tuple(range(1, weight.ndim)), keepdim=True).sqrt() + 1e-12
        unit *= _LINEAR_UNIT if isinstance(layer, nn.Linear) else 1
    layer.__class__ = _FOLDED[type(layer)]
    layer.weight, layer.bias = nn.Parameter(weight / unit), None
    layer.gain = nn.Parameter(torch.zeros_like(deviation))
    layer.shift = nn.Parameter(torch.zeros_like(deviation))
    layer.register_buffer("unit", unit)
    # A layer that will have no bias can neither be centred nor shifted.
    layer.register_buffer("input_mean", input_mean * (bias is not None))
    floor = 0.02 * deviation.median()
    layer.register_buffer("spread", deviation.clamp(min=floor) * (bias is not None))
    layer.register_buffer("centre", layer.response_to_mean(weight) + (0 if bias is None else bias))
