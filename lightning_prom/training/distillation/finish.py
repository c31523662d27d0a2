"""What a finished student needs for fine-tuning, though its own outputs do not show it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_prom.conversion.observing import recording
from lightning_prom.ptq.channels import scale_features
from lightning_prom.ptq.families import Outline, outline
from lightning_prom.ptq.warmstart import adopt_statistics
from lightning_prom.training.distillation.start import Start


def make_ready_to_train(student: nn.Module, start: Start, batches: Sequence[Tensor]) -> None:
    # An adapter makes up for features of any size, but a new head learns slowly from faint ones.
    if start.head and start.head.adapter and (known := outline(student)):
        size = _size_of_features(student, known, batches[0])
        if 0 < size < 1:
            scale_features(known, 1 / size)
    # Folded norms have kept the statistics of the first weights, which train mode would not use.
    adopt_statistics(student, batches)


@torch.no_grad()
def _size_of_features(student: nn.Module, known: Outline, images: Tensor) -> float:
    """The RMS of what the head reads."""
    with recording([known.head], lambda _, features, __: features.square().mean().sqrt()) as sizes:
        student(images)
    return float(sizes[known.head][0])
