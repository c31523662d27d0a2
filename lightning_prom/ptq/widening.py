"""Spread the channels that a MobileNetV2's blocks pass on over those of a wider one.

No activation acts on them, so any mixture of them serves as well, if the layers that read it unmix
it. With more mixtures than channels, many sets of weights give the same function, and one of them
lies near ternary codes. That helps the layers that write the channels and those that read them,
whereas a duplicated channel helps only its own readers.
"""

import torch
from torch import Tensor, nn

from lightning_prom.ptq.channels import channels_of
from lightning_prom.ptq.families import MOBILENET, Outline, Unit


@torch.no_grad()
def widen(network: Outline, target: Outline) -> None:
    """Give a float network the target's numbers of these channels. Its function stays the same."""
    if network.family != MOBILENET:  # the others rectify each block's sum
        return
    wanted, random = channels_of(target), torch.Generator().manual_seed(0)
    for place, channels in channels_of(network).items():
        if channels.is_rectified or len(wanted[place]) <= len(channels):
            continue
        shape = len(wanted[place]), len(channels)
        mixing = torch.linalg.qr(torch.randn(shape, generator=random)).Q  # mixing.T undoes it
        for unit in channels.writers:
            _mix_outputs(unit, mixing)
        for conv, _ in channels.readers:
            _set_weight(conv, conv.weight.flatten(1) @ mixing.T)


def _mix_outputs(unit: Unit, mixing: Tensor) -> None:
    """The convolution takes over its norm's factors, which differ from channel to channel."""
    conv, norm = unit
    assert norm.running_mean is not None and norm.running_var is not None
    factor = norm.weight / (norm.running_var + norm.eps).sqrt()
    _set_weight(conv, mixing @ (conv.weight.flatten(1) * factor[:, None]))
    norm.bias = nn.Parameter(mixing @ (norm.bias - factor * norm.running_mean))
    norm.num_features = count = len(mixing)
    norm.weight = nn.Parameter(torch.ones(count))
    norm.running_mean, norm.running_var = torch.zeros(count), torch.ones(count) - norm.eps


def _set_weight(conv: nn.Conv2d, matrix: Tensor) -> None:
    conv.weight = nn.Parameter(matrix[..., None, None])
    conv.out_channels, conv.in_channels = matrix.shape
