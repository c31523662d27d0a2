"""Loss, top-1 and top-5 over many batches."""

import torch.nn.functional as F
from torch import Tensor, nn
from torchmetrics import SumMetric
from torchmetrics.functional.classification import multiclass_accuracy


class Scores(nn.ModuleDict):
    """Means over images, and over processes. With fewer than five classes, top-5 is 1."""

    def __init__(self) -> None:
        # MeanMetric either hides a NaN loss or, with that turned off, ignores its weights.
        names = ("images", "loss", "top1", "top5")
        super().__init__({name: SumMetric(nan_strategy="disable") for name in names})

    def add(self, logits: Tensor, labels: Tensor) -> None:
        logits = logits.float()
        count, classes = logits.shape
        self["images"].update(count)
        self["loss"].update(F.cross_entropy(logits, labels, reduction="sum"))
        for name, k in (("top1", 1), ("top5", min(5, classes))):
            share = multiclass_accuracy(logits, labels, classes, "micro", k, validate_args=False)
            self[name].update((share * count).round())

    def finish(self) -> dict[str, Tensor]:
        """The means, after which counting starts anew."""
        sums = {name: metric.compute() for name, metric in self.items()}
        for metric in self.values():
            metric.reset()
        images = sums.pop("images")
        return {name: total / images for name, total in sums.items()}
