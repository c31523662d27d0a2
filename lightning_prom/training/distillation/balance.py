"""Draw photos so that the teacher's rare classes come up as often as its common ones.

A student forgets the classes that it never sees, and most collections show few of them.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_prom.training.distillation.losses import NO_LABEL
from lightning_prom.training.distillation.photos import Folders
from lightning_prom.training.distillation.settings import Settings

_TOP_K = 5
_SHARE_OF_THE_TIME = 0.08
_LEAST_SHARE = 0.1  # of an even share; or a rare class's few photos would be learned by heart


@dataclass
class Predictions:
    """The teacher's top classes for each photo, and their probabilities: zeros until it looks."""

    top: Tensor
    shares: Tensor
    classes: int

    @classmethod
    def empty(cls, photos: int, classes: int) -> "Predictions":
        shares = torch.zeros(photos, min(_TOP_K, classes))
        return cls(shares.long(), shares, classes)

    def take(self, labels: Tensor) -> None:
        """A photo with a label needs no look."""
        is_known = labels != NO_LABEL
        self.top[is_known, 0], self.shares[is_known, 0] = labels[is_known], 1

    @property
    def unseen(self) -> list[int]:
        return (self.shares[:, 0] == 0).nonzero().flatten().tolist()

    @torch.no_grad()
    def look(
        self,
        batches: Iterable[tuple[Tensor, Tensor]],
        logits_for: Callable[[Tensor], Tensor],
        is_late: Callable[[], bool],
    ) -> None:
        """`batches` holds images with their indices."""
        for images, indices in batches:
            best = logits_for(images).float().softmax(1).cpu().topk(self.shares.shape[1])
            self.shares[indices], self.top[indices] = best
            if is_late():
                break

    def weights(self) -> Tensor:
        """How often to draw each photo. It is 0 for those that there was no time to look at."""
        totals = self.top.flatten().bincount(self.shares.flatten(), self.classes)
        frequencies = totals / totals.sum() + _LEAST_SHARE / self.classes
        return (self.shares / frequencies[self.top]).sum(1)


def photo_weights(
    settings: Settings,
    teach: Callable[[Tensor], Tensor],
    classes: int,
    trainer: Trainer,
    workers: int,
) -> Tensor:
    """In each process, the teacher looks at some of the photos that have no label."""
    photos, minutes, steps = settings.photos, settings.schedule.minutes, settings.schedule.steps
    assert isinstance(photos, Folders)
    deadline = time.monotonic() + 60 * _SHARE_OF_THE_TIME * (minutes or float("inf"))
    known, new = (Predictions.empty(len(photos), classes) for _ in range(2))
    known.take(photos.labels)
    indices = known.unseen[trainer.global_rank :: trainer.world_size]
    indices = indices[: steps and steps * settings.fresh]
    batches = photos.whole(settings.look_size, indices, workers)
    new.look(batches, teach, lambda: time.monotonic() > deadline)
    device = trainer.strategy.root_device
    known.top += trainer.strategy.reduce(new.top.to(device), reduce_op="sum").cpu()
    known.shares += trainer.strategy.reduce(new.shares.to(device), reduce_op="sum").cpu()
    return known.weights()
