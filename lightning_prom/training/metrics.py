"""The figures that a run logs."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import SumMetric

_NAMES = ("images", "loss", "top1", "top5")


class Scores(nn.Module):
    """Means over images or classes, and over processes. Below five classes, top-5 is 1."""

    _multilabel = False
    _by_class: Tensor | None = None  # three counts: right answers, labels and all answers

    def __init__(self) -> None:
        super().__init__()
        # MeanMetric either hides a NaN loss or, with that turned off, ignores its weights.
        self.sums = {name: SumMetric(nan_strategy="disable") for name in _NAMES}
        for name, metric in self.sums.items():
            self.add_module(name, metric)

    def add(self, logits: Tensor, labels: Tensor, multilabel: bool = False) -> None:
        """The labels are class numbers or rows of probabilities.

        The largest of a row counts as right, or with `multilabel` each that is above a half.
        """
        logits = logits.float()
        count, classes = logits.shape
        best = logits.topk(min(5, classes)).indices
        if multilabel:
            loss = F.binary_cross_entropy_with_logits(logits, labels, reduction="sum")
            truths, guesses = labels > 0.5, logits > 0
        else:
            loss = F.cross_entropy(logits, labels, reduction="sum")
            numbers = torch.arange(classes, device=logits.device)
            truths = numbers == (labels.argmax(1) if labels.ndim == 2 else labels)[:, None]
            guesses = numbers == logits.argmax(1, keepdim=True)
        is_exact = (truths == guesses).all(1)  # which an image without any label can be too
        self.sums["images"].update(count)
        self.sums["loss"].update(loss)
        self.sums["top1"].update(truths.gather(1, logits.argmax(1, keepdim=True))[:, 0] | is_exact)
        self.sums["top5"].update(truths.gather(1, best).any(1) | is_exact)
        counts = torch.stack([truths & guesses, truths, guesses]).sum(1).float()
        self._by_class = counts if self._by_class is None else self._by_class + counts
        self._multilabel = multilabel

    def finish(self) -> dict[str, Tensor]:
        """The means, after which counting starts anew. `count` is then the number of images."""
        sums = {name: metric.compute() for name, metric in self.sums.items()}
        for metric in self.sums.values():
            metric.reset()
        images = sums.pop("images")
        counts = images.new_zeros(3, 1) if self._by_class is None else self._by_class.clone()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(counts)
        hits, truths, guesses = counts
        self._by_class = None
        self.count = int(images)
        recall = hits / truths
        if self._multilabel:  # each class is a question of its own, with a yes and a no to recall
            recall = torch.stack([recall, 1 - (guesses - hits) / (images - truths)]).nanmean(0)
        return {name: total / images for name, total in sums.items()} | {
            "balanced_accuracy": recall[truths > 0].mean(),
            "f1": (2 * hits / (truths + guesses)).nanmean(),
        }


def optimizer_settings(optimizers: Sequence[Optimizer]) -> dict[str, float]:
    """The largest learning rate and the largest weight decay among the parameter groups."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    return {
        f"train/{name}": max((float(group.get(name) or 0) for group in groups), default=0.0)
        for name in ("lr", "weight_decay")
    }
