"""The loss of `ImageClassifier`, for one class a photo and for several."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_prom.training.data import ImageFolderDataModule
from lightning_prom.training.datasets import class_counts


class OneClass:
    """Cross entropy after a softmax.

    With the `shares` of the classes among the training photos, their logarithms are added to the
    logits in the loss alone. That explains how rare each class is, so the network need not learn
    it, and it answers as if all were equally common. Equal shares change nothing.
    """

    def __init__(self, smoothing: float, shares: Tensor | None) -> None:
        self._smoothing, self._shares = smoothing, shares

    def __call__(self, logits: Tensor, targets: Tensor) -> Tensor:
        if self._shares is None:
            return F.cross_entropy(logits, targets, label_smoothing=self._smoothing)
        shares = self._shares = self._shares.to(logits.device)
        logits = logits.float() + shares.log()
        # Smoothing towards equal shares would show a very rare class more often than its photos do.
        smooth = F.cross_entropy(logits, (shares / shares.sum()).expand_as(logits))
        return torch.lerp(F.cross_entropy(logits, targets), smooth, self._smoothing)

    def divergence(self, logits: Tensor, teachers: Tensor) -> Tensor:
        return F.kl_div(logits.log_softmax(1), teachers.softmax(1), reduction="batchmean")


class SeveralClasses:
    """Likewise after a sigmoid for each class, which then answers as if it were an average one."""

    def __init__(self, smoothing: float, shares: Tensor | None) -> None:
        self._smoothing, self._shares = smoothing, shares

    def __call__(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits = logits.float()
        if self._shares is None:
            usual = targets.mean()
        else:
            usual = self._shares = self._shares.to(logits.device)
            logits = logits + usual.logit(1e-6) - usual.mean().logit(1e-6)
        return _binary(logits, targets.lerp(usual, self._smoothing))

    def divergence(self, logits: Tensor, teachers: Tensor) -> Tensor:
        return _binary(logits.float(), teachers.float().sigmoid())


def objective_for(
    trainer: Trainer, settings: Mapping[str, Any], multilabel: bool, classes: int
) -> OneClass | SeveralClasses:
    data, shares = getattr(trainer, "datamodule", None), None
    if settings.get("balance"):
        if isinstance(data, ImageFolderDataModule):
            shares = _shares(data.class_counts, len(data.splits.samples("train")))
        elif counts := class_counts(trainer.train_dataloader, classes):
            shares = _shares(counts, sum(counts))
    return (SeveralClasses if multilabel else OneClass)(settings["label_smoothing"], shares)


def _shares(counts: Sequence[int], photos: int) -> Tensor | None:
    """None if they are equal. A class without photos counts as an average one."""
    known = torch.tensor([count for count in counts if count], dtype=torch.float32)
    if len(known.unique()) < 2:
        return None
    return torch.tensor([count or float(known.mean()) for count in counts]) / photos


def _binary(logits: Tensor, targets: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits, targets, reduction="sum") / len(logits)
