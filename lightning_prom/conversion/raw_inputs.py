"""Finds the layers that read a network's own input, and must not round it.

One int8 scale serves all of an input. Of sensors whose ranges differ a thousandfold, or that have a
large offset, it would leave some hardly a step. A layer that gets such values stays in float, so
the network computes what its author wrote. A norm or a standardization before it avoids that.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from lightning_prom.conversion.dataflow import trace_dataflow
from lightning_prom.conversion.observing import evaluating, recording
from lightning_prom.conversion.staying_float import may_go_back, may_read_the_input
from lightning_prom.layers import QuantLayer, quantized_layers
from lightning_prom.quantizers import int8

_FEWEST_STEPS = 4  # in a channel's standard deviation, where rounding noise is 7% of that


def candidates(network: nn.Module) -> list[QuantLayer]:
    """Those that may read its input, and could go back to float, and leave it a quantized layer."""
    layers = [layer for _, layer in quantized_layers(network)]
    first = may_read_the_input(network.modules())
    return [layer for layer in layers[:-1] if layer in first and may_go_back(layer)]


def drowned_layers(
    network: nn.Module, among: Iterable[QuantLayer], run: Callable[[], object]
) -> list[QuantLayer]:
    """The layers that lose a channel of the network's input, while `run` calls the network."""
    if not (suspects := {*among}.intersection(candidates(network))):
        return []
    layers = [layer for _, layer in quantized_layers(network)]
    with (
        torch.no_grad(),
        evaluating(network),
        recording(suspects, lambda layer, input, _: drowns_a_channel(layer, input)) as verdicts,
    ):
        flow = trace_dataflow(network, layers, run)
    return [m for m, found in verdicts.items() if any(found) and flow.producers[m] == {None}]


@torch.no_grad()
def drowns_a_channel(layer: QuantLayer, input: Tensor) -> bool:
    """Whether rounding this batch leaves some channel only a few steps, in a typical sample."""
    if input.ndim <= layer._image_dims or len(input) == 0:
        return False
    values = layer.equalized(input.float()).flatten(2)
    steps = int8(values)[1].flatten(1)
    is_constant = values.amin(2) == values.amax(2)
    # A channel that is constant within a sample may still tell the samples apart.
    between = (values[:, :, 0] - values[:1, :, 0]).std(0, correction=0)
    spreads = torch.where(is_constant, between * is_constant.all(0), values.std(2, correction=0))
    typical = torch.where(spreads > 0, spreads / steps, torch.nan).cpu().nanmedian(0).values
    return bool((typical < _FEWEST_STEPS).any())


def explanation(name: str) -> str:
    return (
        f"'{name}' stays in float, because one int8 scale would drown a channel of its input, "
        "which is small or far from zero. To have it quantized, standardize each channel first, "
        "as a batch norm before it does"
    )
