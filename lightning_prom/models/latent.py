"""The inverse of rounding: float weights that quantize to given codes and scales."""

import torch
from torch import Tensor

from lightning_prom.quantizers import Rule


def latent_weights(codes: Tensor, scale: Tensor, rule: Rule) -> Tensor:
    """Weights w for which `rule.quantize(w)` gives `codes` and `scale` again.

    For ternary codes, code × scale would not do: absmean counts the zeros, so the scale would
    shrink. Dividing by the share of non-zero codes restores it. The other rules take their scale
    from the largest weight, so each output channel must have the largest code, or only zeros.

    >>> latent_weights(torch.tensor([[1.0, 0.0, 0.0, -1.0]]), torch.tensor([[0.5]]), Rule.TERNARY)
    tensor([[ 1.,  0.,  0., -1.]])
    """
    codes = codes.to(scale.dtype)
    if rule.largest_code > 1:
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
    if rule.terms > 1:
        # The largest codes hold the scale. The margin is for a cast to half precision.
        is_free = (used < rule.largest_code) & (used.amax(1, keepdim=True) > 0)
        scattered = signs + (noise - 0.5) * 0.8 * is_free
        return (scattered.view(codes.shape) * scale).to(weight.dtype)
    zeros = (noise - 0.5) * 0.98 * (1 - used) * used.amax(1, keepdim=True)
    # The others start just past the threshold, and share what is left of a mean of 1.
    left = (1 - zeros.abs() - 0.51 * used).sum(1, keepdim=True)
    portions = (noise + 1e-3) * used
    others = signs * (0.51 + left * portions / portions.sum(1, keepdim=True).clamp(min=1e-3))
    return ((zeros + others).view(codes.shape) * scale).to(weight.dtype)
