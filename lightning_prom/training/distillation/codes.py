"""Make float weights ternary little by little, so that training can make up for each change.

Rounding in every forward pass leaves the weights near a threshold flipping back and forth. In a
short run, that noise costs more than the rounding itself.
"""

import torch
from torch import Tensor, nn

HARD_AT = 0.85  # of the run, so that all else can settle on the final codes
_FIRST_DISTANCE = 0.26  # a little more than the mean distance of evenly spread weights
_FIRST_LIMIT, _LIMIT_UNTIL = 2.5, 0.3


def optimizer(
    network: nn.Module, codes: dict[Tensor, float], others_rate: float, fused: bool
) -> torch.optim.Adam:
    """For a folded network. The future `codes` keep half of their peak rates until the end."""
    others = [p for p in network.parameters() if p.requires_grad and p not in codes]
    groups = [
        *({"params": [weight], "peak": peak, "end": 2} for weight, peak in codes.items()),
        {"params": others, "peak": others_rate, "end": 1},
    ]
    return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=fused)


@torch.no_grad()
def harden(weight: Tensor, progress: float, power: float = 2) -> None:
    """Draw weights towards −1, 0 and 1, which they reach a little before `progress` reaches 1.

    Their mean distance from those values is made to fall as the time left, raised to `power`. The
    nearest are drawn the most, so one that lies halfway is left for the gradient to decide. Those
    that matter most hold out longest, which is why the end is slow.

    >>> harden(weight := torch.tensor([0.1, 0.5, -0.7]), progress=HARD_AT / 2, power=1)
    >>> weight.round(decimals=2)
    tensor([ 0.0000,  0.5000, -0.8700])
    """
    if progress >= HARD_AT:
        weight.round_().clamp_(-1, 1)
        return
    left = (1 - progress / HARD_AT) ** power
    limit = 1 + (_FIRST_LIMIT - 1) * max(1 - (1 - left) / _LIMIT_UNTIL, 0) ** 2
    way = weight.clamp_(-limit, limit).round().clamp_(-1, 1).sub_(weight)
    distance = way.abs().clamp_(max=0.5)
    excess = (distance.mean() - _FIRST_DISTANCE * left).clamp(min=0)
    pull = distance.mul_(-2).add_(1)
    pull *= excess / pull.mean().clamp(min=1e-6)
    weight += way.clamp_(-pull, pull)
