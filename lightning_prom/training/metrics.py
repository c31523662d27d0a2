"""The figures that a run logs."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import SumMetric
from torchmetrics.functional.classification import multiclass_accuracy

_NAMES = ("images", "loss", "top1", "top5")


class Scores(nn.Module):
    """Means over images, and over processes. With fewer than five classes, top-5 is 1."""

    def __init__(self) -> None:
        super().__init__()
        # MeanMetric either hides a NaN loss or, with that turned off, ignores its weights.
        self.sums = {name: SumMetric(nan_strategy="disable") for name in _NAMES}
        for name, metric in self.sums.items():
            self.add_module(name, metric)

    def add(self, logits: Tensor, labels: Tensor) -> None:
        """The labels are class numbers, or probabilities of which the largest counts as right."""
        logits = logits.float()
        count, classes = logits.shape
        self.sums["images"].update(count)
        self.sums["loss"].update(F.cross_entropy(logits, labels, reduction="sum"))
        labels = labels.argmax(1) if labels.ndim == 2 else labels
        for name, k in (("top1", 1), ("top5", min(5, classes))):
            share = multiclass_accuracy(logits, labels, classes, "micro", k, validate_args=False)
            self.sums[name].update((share * count).round())

    def finish(self) -> dict[str, Tensor]:
        """The means, after which counting starts anew. `count` is then the number of images."""
        sums = {name: metric.compute() for name, metric in self.sums.items()}
        for metric in self.sums.values():
            metric.reset()
        images = sums.pop("images")
        self.count = int(images)
        return {name: total / images for name, total in sums.items()}


def optimizer_settings(optimizers: Sequence[Optimizer]) -> dict[str, float]:
    """The largest learning rate and the largest weight decay among the parameter groups."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    return {
        f"train/{name}": max((float(group.get(name) or 0) for group in groups), default=0.0)
        for name in ("lr", "weight_decay")
    }
