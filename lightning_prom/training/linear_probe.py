"""Start a new last layer from a ridge regression on the network's embeddings.

A random one spends the first steps on pushing the backbone in random directions, and a run on few
images has no steps to spare.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.conversion.inspection import any_trained, looks_fresh
from lightning_prom.layers import QuantLayer
from lightning_prom.models.architectures import find_head
from lightning_prom.models.info import describe

_RIDGE = 0.2  # of an embedding's mean squared length
_NOISE = 0.25  # the variance that a dropout of 0.2 adds, over a feature's square
_CONFIDENCE = 0.25  # of the logits at which training ends. With all of it, nothing is left to learn


def new_head(network: nn.Module) -> nn.Linear | None:
    """The last layer, if it has yet to learn and the rest of the network is trained."""
    head = find_head(network)
    if not isinstance(head, nn.Linear) or not isinstance(head.weight, nn.Parameter):
        return None
    if not head.weight.requires_grad or describe(network).classes or not looks_fresh(head):
        return None
    return head if any_trained(part for part in network.modules() if part is not head) else None


@torch.no_grad()
def fit_head(
    head: nn.Linear,
    embeddings: Tensor,
    targets: Tensor,
    *,
    repeats: float,
    multilabel: bool,
    balance: bool,
) -> None:
    """`targets` are class numbers or rows. Each image is among them so many times."""
    if isinstance(head, QuantLayer):
        embeddings = head.equalized(embeddings.to(head.weight.device))
    inputs, classes = embeddings.cpu().double(), head.out_features
    rows = (targets if targets.ndim == 2 else F.one_hot(targets, classes)).cpu().double()
    weights = torch.ones(len(rows), 1, dtype=rows.dtype)
    if balance and not multilabel:
        weights = rows @ rows.sum(0).clamp(min=1e-6).reciprocal()[:, None]
        weights /= weights.mean()
    centre = (weights * inputs).mean(0) * (head.bias is not None)
    shares, roots = (weights * rows).mean(0), weights.sqrt()
    offsets = roots * (inputs - centre)
    strength = _RIDGE * repeats * offsets.square().sum(1).mean()
    strength += _NOISE * inputs.square().mean(1).sum()
    slopes = _ridge(offsets, roots * (rows - shares), strength.item())

    gain, offset = _CONFIDENCE * math.log(9 * classes + 1), 0.0
    if multilabel:  # a line through the logit of the average share, which crosses 0 at one half
        usual = shares.mean().clamp(1e-4, 0.499).item()
        logit = math.log(usual / (1 - usual))
        gain = logit / (usual - 0.5)
        offset, shares = logit - gain * usual, torch.full_like(shares, usual) if balance else shares
    head.weight.copy_(gain * slopes.T)
    if head.bias is not None:
        head.bias.copy_(gain * (shares - centre @ slopes) + offset)


def _ridge(inputs: Tensor, outputs: Tensor, strength: float) -> Tensor:
    """In the dual form, since there are seldom more images than features."""
    gram = inputs @ inputs.T
    gram.diagonal().add_(strength + 1e-12)
    return inputs.T @ torch.linalg.solve(gram, outputs)
