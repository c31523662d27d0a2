"""The inverse of rounding: float weights that quantize to given codes and scales."""

import torch
from torch import Tensor

from lightning_prom.quantizers import Rule


def latent_weights(codes: Tensor, scale: Tensor, rule: Rule) -> Tensor:
    """Weights w for which `rule.quantize(w)` gives `codes` and `scale` again.

    For ternary codes, code × scale would not do: absmean counts the zeros, so the scale would
    shrink. Dividing by the share of non-zero codes restores it.

    >>> latent_weights(torch.tensor([[1.0, 0.0, 0.0, -1.0]]), torch.tensor([[0.5]]), Rule.TERNARY)
    tensor([[ 1.,  0.,  0., -1.]])
    """
    codes = codes.to(scale.dtype)
    if not rule.is_ternary:
        return codes * scale
    dims = tuple(range(1 if rule is Rule.TERNARY else 0, codes.ndim))
    share = codes.abs().mean(dims, keepdim=True)
    return codes * (scale / torch.where(share > 0, share, 1))
