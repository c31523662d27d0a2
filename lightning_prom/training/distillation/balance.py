"""Draw photos so that the teacher's rare classes come up as often as its common ones.

A student forgets the classes that it never sees, and most collections show few of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_prom.training.distillation.losses import NO_LABEL

_GUESSES = 5
_LEAST_SHARE = 0.1  # of an even share; or a rare class's few photos would be learned by heart


@dataclass
class Survey:
    """The teacher's best guesses for each photo, and their probabilities: zeros until it looks."""

    guesses: Tensor
    shares: Tensor
    classes: int

    @classmethod
    def empty(cls, photos: int, classes: int) -> "Survey":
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
