"""The figures that a run logs."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim import Optimizer


class Scores:
    """Means over images or classes, as scikit-learn defines them. Below five classes, top-5 is 1.

    The counts are integers, and no buffers of a module, so no precision setting rounds them.
    """

    def __init__(self) -> None:
        self._totals: dict[str, Tensor] = {}
        self._multilabel = False

    @property
    def count(self) -> int:
        """The number of images."""
        return int(self._totals.get("images", 0))

    def add(self, logits: Tensor, labels: Tensor, multilabel: bool = False) -> None:
        """The labels are class numbers or rows of probabilities.

        The largest of a row counts as right, or with `multilabel` each that is above a half.
        """
        logits = logits.detach().float()
        classes, best = logits.shape[1], logits.argmax(1, keepdim=True)
        if multilabel:
            loss = F.binary_cross_entropy_with_logits(logits, labels, reduction="sum")
            actual, predicted = labels > 0.5, logits > 0
        else:
            loss = F.cross_entropy(logits, labels, reduction="sum")
            numbers = torch.arange(classes, device=logits.device)
            actual = numbers == (labels.argmax(1) if labels.ndim == 2 else labels)[:, None]
            predicted = numbers == best
        is_exact = (actual == predicted).all(1)  # which an image without any label can be too
        top1 = actual.gather(1, best)[:, 0] | is_exact
        top5 = actual.gather(1, logits.topk(min(5, classes)).indices).any(1) | top1
        totals = {
            "images": torch.tensor(len(logits)),
            "loss": loss,
            "top1": top1.sum(),
            "top5": top5.sum(),
            "hits": (actual & predicted).sum(0),
            "actual": actual.sum(0),
            "predicted": predicted.sum(0),
        }
        self._include(totals, multilabel)

    def merge(self, other: "Scores") -> None:
        """Count the other's images too, on the CPU."""
        self._include({name: t.cpu() for name, t in other._totals.items()}, other._multilabel)

    def finish(self) -> dict[str, float]:
        """The means, or nothing if there was no image."""
        if not self.count:
            return {}
        totals = {name: total.cpu().double() for name, total in self._totals.items()}
        hits, actual, predicted = totals["hits"], totals["actual"], totals["predicted"]
        recall, f1 = hits / actual, 2 * hits / (actual + predicted)
        if self._multilabel:  # each class is a question of its own, with a yes and a no to recall
            specificity = 1 - (predicted - hits) / (self.count - actual)
            recall, f1 = torch.stack([recall, specificity]).nanmean(0), f1.nan_to_num(0)
        return {name: float(totals[name]) / self.count for name in ("loss", "top1", "top5")} | {
            "balanced_accuracy": float(recall[actual > 0].mean()),
            "f1": float(f1.nanmean()),
        }

    def _include(self, totals: dict[str, Tensor], multilabel: bool) -> None:
        self._totals |= {name: self._totals.get(name, 0) + t for name, t in totals.items()}
        self._multilabel |= multilabel


ScoresByLoader = dict[int | None, Scores]  # None, unless several loaders are scored in turn


def combine(by_loader: ScoresByLoader, ranks: int) -> tuple[Scores, dict[str, float]]:
    """The scores of all processes and loaders, and their means with those of each loader."""
    gathered = [_merged([by_loader])] * ranks
    if ranks > 1:  # as objects, since a process may have seen no image
        torch.distributed.all_gather_object(gathered, gathered[0])
    total = Scores()
    apart: dict[str, float] = {}
    for index, scores in _merged(gathered).items():
        total.merge(scores)
        if index is not None:
            apart |= {f"{name}/loader_{index}": mean for name, mean in scores.finish().items()}
    return total, total.finish() | apart


def _merged(parts: Sequence[ScoresByLoader]) -> ScoresByLoader:
    merged: ScoresByLoader = {}
    for part in parts:
        for index, scores in part.items():
            merged.setdefault(index, Scores()).merge(scores)
    return merged


def optimizer_settings(optimizers: Sequence[Optimizer]) -> dict[str, float]:
    """The largest learning rate and the largest weight decay among the parameter groups."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    return {
        f"train/{name}": max((float(group.get(name) or 0) for group in groups), default=0.0)
        for name in ("lr", "weight_decay")
    }
