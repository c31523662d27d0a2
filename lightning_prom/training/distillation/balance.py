"""Draw photos so that the teacher's rare classes come up as often as its common ones.

A student forgets the classes that it never sees, and most collections show few of them.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_prom.training.distillation.course import Course
from lightning_prom.training.distillation.losses import NO_LABEL
from lightning_prom.training.distillation.photos import Folders

_GUESSES = 5
_SHARE_OF_THE_TIME = 0.08
_LEAST_SHARE = 0.1  # of an even share; or a rare class's few photos would be learned by heart


@dataclass
class Guesses:
    """The teacher's best guesses for each photo, and their probabilities: zeros until it looks."""

    guesses: Tensor
    shares: Tensor
    classes: int

    @classmethod
    def empty(cls, photos: int, classes: int) -> "Guesses":
        shares = torch.zeros(photos, min(_GUESSES, classes))
        return cls(shares.long(), shares, classes)

    def take(self, labels: Tensor) -> None:
        """A photo with a label needs no look."""
        is_known = labels != NO_LABEL
        self.guesses[is_known, 0], self.shares[is_known, 0] = labels[is_known], 1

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
            self.shares[indices], self.guesses[indices] = best
            if is_late():
                break

    def weights(self) -> Tensor:
        """How often to draw each photo. It is 0 for those that there was no time to look at."""
        totals = self.guesses.flatten().bincount(self.shares.flatten(), self.classes)
        frequencies = totals / totals.sum() + _LEAST_SHARE / self.classes
        return (self.shares / frequencies[self.guesses]).sum(1)


def photo_weights(
    course: Course, teach: Callable[[Tensor], Tensor], classes: int, trainer: Trainer, workers: int
) -> Tensor:
    """In each process, the teacher looks at some of the photos that have no label."""
    photos, minutes, steps = course.photos, course.schedule.minutes, course.schedule.steps
    assert isinstance(photos, Folders)
    deadline = time.monotonic() + 60 * _SHARE_OF_THE_TIME * (minutes or float("inf"))
    known, new = (Guesses.empty(len(photos), classes) for _ in range(2))
    known.take(photos.labels)
    indices = known.unseen[trainer.global_rank :: trainer.world_size]
    indices = indices[: steps and steps * course.crops.fresh]
    batches = photos.whole(course.crops.guess_size, indices, workers)
    new.look(batches, teach, lambda: time.monotonic() > deadline)
    device = trainer.strategy.root_device
    known.guesses += trainer.strategy.reduce(new.guesses.to(device), reduce_op="sum").cpu()
    known.shares += trainer.strategy.reduce(new.shares.to(device), reduce_op="sum").cpu()
    return known.weights()
