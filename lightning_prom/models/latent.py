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


def spread(weight: Tensor, rule: Rule) -> Tensor:
    """Other weights with the same codes and scale, scattered between the rounding thresholds.

    Ternary weights from `latent_weights` all lie far from the thresholds, so that training would
    flip almost none. The result is the same in every process. Int8 weights stay as they are.
    """
    if not rule.is_ternary:
        return weight
    codes, scale = rule.quantize(weight)
    signs = codes.reshape(scale.numel(), -1)  # a row for each scale; below, in units of the scale
    used = signs.abs()
    noise = torch.rand(signs.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    noise = noise.to(signs)
    zeros = (noise - 0.5) * 0.98 * (1 - used) * used.amax(1, keepdim=True)
    # The others start just past the threshold, and share what is left of a mean of 1.
    left = (1 - zeros.abs() - 0.51 * used).sum(1, keepdim=True)
    portions = (noise + 1e-3) * used
    others = signs * (0.51 + left * portions / portions.sum(1, keepdim=True).clamp(min=1e-3))
    return ((zeros + others).view(codes.shape) * scale).to(weight.dtype)
