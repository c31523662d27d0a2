"""The loss of `ImageClassifier`, for one class a photo and for several.

Rare classes get logit adjustment: the logarithm of each class's share of the training images is
added to the logits, in the loss alone. That explains how rare each class is, so the network need
not learn it, and it answers as if all were equally common. Equal shares change nothing.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from lightning.pytorch.strategies import Strategy
from torch import Tensor

from lightning_prom.training.data import ImageFolderDataModule


def softmax_loss(
    logits: Tensor, targets: Tensor, smoothing: float, shares: Tensor | None
) -> Tensor:
    if shares is None:
        return F.cross_entropy(logits, targets, label_smoothing=smoothing)
    logits = logits + shares.log()
    # Smoothing towards equal shares would show a very rare class more often than its photos do.
    smooth = F.cross_entropy(logits, (shares / shares.sum()).expand_as(logits))
    return torch.lerp(F.cross_entropy(logits, targets), smooth, smoothing)


def sigmoid_loss(
    logits: Tensor, targets: Tensor, smoothing: float, shares: Tensor | None
) -> Tensor:
    """With `shares`, each class answers as if it were as common as the average one."""
    if shares is None:
        return binary_loss(logits, targets.lerp(targets.mean(), smoothing))
    logits = logits + shares.logit(1e-6) - shares.mean().logit(1e-6)
    return binary_loss(logits, targets.lerp(shares, smoothing))


class ClassShares:
    """Each class's share of the training images, counted from the batches of any loader.

    The first epoch goes by its batches so far, and later ones by all the finished epochs.

    Attributes:
        counts: The images of each class and then all images, in the finished epochs.
        is_known: Whether those came from the data set itself, so that nothing need be counted.
    """

    _epoch: Tensor | None
    _shares: Tensor | None

    def __init__(self, counts: Sequence[float] | None, is_known: bool = False) -> None:
        self.is_known = is_known
        self._settle(counts)

    @classmethod
    def of(cls, datamodule: object, counted: Sequence[float] | None) -> "ClassShares":
        if isinstance(datamodule, ImageFolderDataModule):
            images = len(datamodule.splits.samples("train"))
            return cls([*datamodule.class_counts, images], is_known=True)
        return cls(counted)

    def with_batch(self, targets: Tensor, classes: int) -> Tensor | None:
        """Count these too, and return the shares. None stands for equal ones."""
        if not self.is_known:
            numbers = torch.arange(classes, device=targets.device)
            rows = targets if targets.ndim == 2 else (targets[:, None] == numbers).float()
            seen = F.pad(rows, (0, 1), value=1).sum(0)
            self._epoch = seen if self._epoch is None else self._epoch + seen
            if self.counts is None:
                # A class that has yet to come may be rare. Taken for an average one, it would be
                # pushed down so hard that its few images could not bring it back.
                return _shares(self._epoch.clamp(min=1))
        if self._shares is not None:
            self._shares = self._shares.to(targets.device)
        return self._shares

    def end_epoch(self, strategy: Strategy) -> None:
        if self._epoch is not None:
            seen = strategy.reduce(self._epoch, reduce_op="sum").cpu().double()
            self._settle((seen + seen.new_tensor(self.counts or 0)).tolist())

    def _settle(self, counts: Sequence[float] | None) -> None:
        self.counts = counts
        self._epoch = None
        are_equal = len({*(counts or [0])[:-1]} - {0}) < 2
        self._shares = None if are_equal else _shares(torch.tensor(counts, dtype=torch.float32))


def _shares(counts: Tensor) -> Tensor:
    """A class without images counts as an average one."""
    by_class, images = counts[:-1], counts[-1]
    average = by_class.sum().clamp(min=1) / by_class.count_nonzero().clamp(min=1)
    return by_class.where(by_class > 0, average) / images


def binary_loss(logits: Tensor, targets: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits, targets, reduction="sum") / len(logits)
