"""Even out the channels of a layer's input, in any network.

One int8 scale serves a whole map, so a few loud channels leave the others hardly any steps. The
layer therefore multiplies each channel by a fixed factor, which its weights take back. A depthwise
layer has a scale for each channel's weights, so its inputs can get equal peaks. In any other, an
output's weights share a scale too, and the unevenness is split between both, as in SmoothQuant.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_prom.conversion.observing import recording
from lightning_prom.layers import QuantLayer, quantized_layers

_FAINTEST = 8  # times below the mean, since a channel may be louder in images that were not seen
_MOST = 1000
_WORTH_IT = 2  # times the smallest factor. Nearer ones, as a photo's colours get, only cost time.


@torch.no_grad()
def equalize_inputs(network: nn.Module, batches: Sequence[Tensor]) -> None:
    """For the layers that have factors and float weights. The network's function stays the same."""
    layers = [layer for _, layer in quantized_layers(network) if layer.input_factors is not None]
    with recording(layers, lambda layer, input, _: channel_peaks(layer, input)) as peaks:
        for batch in batches if layers else ():
            network(batch.clone())
    for layer, seen in peaks.items():
        weight = layer.weight * by_column(layer, layer.input_factors)
        layer.input_factors.copy_(even_factors(layer, weight, torch.stack(seen).amax(0)))
        layer.weight.copy_(weight / by_column(layer, layer.input_factors))


def channel_peaks(layer: QuantLayer, input: Tensor) -> Tensor:
    by_channel = input.movedim(-layer._image_dims, -1)
    return by_channel.abs().amax(tuple(range(input.ndim - 1)))


def by_column(layer: QuantLayer, factors: Tensor) -> Tensor:
    """For each of the layer's weights, the factor of the channel that it reads."""
    groups, (outputs, inputs, *kernel) = getattr(layer, "groups", 1), layer.weight.shape
    columns = factors.view(groups, inputs, *[1] * len(kernel))
    return columns if groups == 1 else columns.repeat_interleave(outputs // groups, 0)


def even_factors(layer: QuantLayer, weight: Tensor, peaks: Tensor) -> Tensor:
    """For these float weights, and inputs with these peaks. Their geometric mean is 1."""
    peaks = _floored(peaks.float())
    if weight.shape[1] == 1:
        factors = 1 / peaks
    else:
        squares = weight.float().square()
        loudness = (squares * by_column(layer, peaks.square())).flatten(1).sum(1)
        shares = squares.reshape(*weight.shape[:2], -1).sum(2) / loudness[:, None].clamp(min=1e-30)
        columns = shares.unflatten(0, (getattr(layer, "groups", 1), -1)).mean(1).flatten().sqrt()
        factors = (_floored(columns) / peaks).sqrt()
    if factors.max() < _WORTH_IT * factors.min():
        return torch.ones_like(factors)
    factors = (factors / factors.log().mean().exp()).clamp(1 / _MOST, _MOST)
    return factors.half().float()  # which a packed file stores in two bytes


def _floored(sizes: Tensor) -> Tensor:
    sizes = sizes.nan_to_num(0, 0)
    return sizes.clamp(min=sizes[sizes > 0].median().nan_to_num(1) / _FAINTEST)
