"""How far a student's maps and logits are from its teacher's."""

import torch
import torch.nn.functional as F
from torch import Tensor

NO_LABEL = -1
_LABEL_SHARE = 0.2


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
