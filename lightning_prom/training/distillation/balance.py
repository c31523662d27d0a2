"""Draw photos so that the teacher's rare classes come up as often as its common ones.

A student forgets the classes that it never sees, and most collections show few of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from lightning_prom.errors import PROMError
from lightning_prom.files import write_atomically

_GUESSES = 5
_LEAST_SHARE = 0.1  # of an even share; or a rare class's few photos would be learned by heart
_FILE_KEY = "lightning_prom_survey"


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

    def save(self, path: Path, fingerprint: str) -> None:
        tensors = {"guesses": self.guesses.int(), "shares": self.shares.half()}
        metadata = {_FILE_KEY: f"{self.classes} {fingerprint}"}
        write_atomically(path, safetensors.torch.save(tensors, metadata))

    def load(self, path: Path, fingerprint: str) -> None:
        try:
            with safetensors.safe_open(path, "pt") as file:
                made_for = file.metadata()[_FILE_KEY]
                guesses, shares = file.get_tensor("guesses"), file.get_tensor("shares")
        except (safetensors.SafetensorError, OSError, KeyError, TypeError) as error:
            raise PROMError(f"{path} is not a survey of photos. Name a new file.") from error
        if made_for != f"{self.classes} {fingerprint}":
            raise PROMError(f"{path} is a survey of other photos or classes. Name a new file.")
        self.guesses, self.shares = guesses.long(), shares.float()
