"""How far a student's maps and logits are from its teacher's."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_prom.training.distillation.head import Head
from lightning_prom.training.distillation.matching import Match
from lightning_prom.training.distillation.replay import sized_as

NO_LABEL = -1
_LABEL_SHARE = 0.2
_TEMPERATURE = 2


class Weights(NamedTuple):
    earlier_maps: float
    last_map: float
    logits_everywhere: float
    logits: float


LEARNING, POLISHING = Weights(4, 1, 0.3, 0.1), Weights(0, 0, 0, 1)


def total(
    logits: Tensor,
    maps: dict[str, Tensor],
    wanted: Sequence[Tensor],
    matches: Sequence[Match],
    head: Head | None,
    weights: Weights,
) -> Tensor:
    """`wanted` has the teacher's logits, and then its map for each match."""
    estimates = [match(maps[match.student]) for match in matches]
    targets = [*map(sized_as, estimates, wanted[1:])]
    errors = [
        F.mse_loss(estimate.float(), target.float()) / match.variance
        for match, estimate, target in zip(matches, estimates, targets, strict=True)
    ]
    loss = weights.earlier_maps * sum(errors[:-1]) / max(len(errors) - 1, 1)
    loss = loss + weights.last_map * sum(errors[-1:])
    if head is not None:
        ours, theirs = head.layer(estimates[-1]), head.layer(targets[-1])
        everywhere = divergence(ours / _TEMPERATURE, theirs / _TEMPERATURE)
        loss = loss + weights.logits_everywhere * everywhere
        if head.adapter is not None:
            logits = logits + ours.mean((1, 2))
    return loss + weights.logits * divergence(logits, wanted[0])


def divergence(logits: Tensor, wanted: Tensor) -> Tensor:
    """Kullback-Leibler, over the last axis."""
    ours, theirs = (t.float().flatten(0, -2).log_softmax(1) for t in (logits, wanted))
    return F.kl_div(ours, theirs, reduction="batchmean", log_target=True)


def with_labels(logits: Tensor, labels: Tensor) -> Tensor:
    """Logits whose probabilities give a fifth to each image's label, if it has one.

    >>> with_labels(torch.zeros(2, 2), torch.tensor([1, NO_LABEL])).softmax(1)
    tensor([[0.4000, 0.6000],
            [0.5000, 0.5000]])
    """
    is_label = labels[:, None] == torch.arange(logits.shape[1], device=labels.device)
    return logits.float().softmax(1).lerp(is_label.float(), _LABEL_SHARE).clamp(min=1e-30).log()
