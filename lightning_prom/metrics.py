"""Loss, top-1 and top-5 over many batches."""

import torch.nn.functional as F
from torch import Tensor, nn
from torchmetrics import MeanMetric
from torchmetrics.functional.classification import multiclass_accuracy


class Scores(nn.ModuleDict):
    """Means over images, and over processes. With fewer than five classes, top-5 is 1."""

    def __init__(self) -> None:
        names = ("loss", "top1", "top5")
        super().__init__({name: MeanMetric(nan_strategy="disable") for name in names})

    def add(self, logits: Tensor, labels: Tensor) -> None:
        logits = logits.float()
        count, classes = logits.shape
        self["loss"].update(F.cross_entropy(logits, labels), count)
        for name, k in (("top1", 1), ("top5", min(5, classes))):
            share = multiclass_accuracy(logits, labels, classes, "micro", k, validate_args=False)
            self[name].update(share, count)

    def finish(self) -> dict[str, Tensor]:
        """The means, after which counting starts anew."""
        means = {name: metric.compute() for name, metric in self.items()}
        for metric in self.values():
            metric.reset()
        return means
