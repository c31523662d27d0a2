"""What a run is given, apart from its two networks."""

from dataclasses import dataclass

from lightning_prom.runtime.preprocessing import Size, sides
from lightning_prom.training.distillation.photos import Batches, Folders
from lightning_prom.training.distillation.schedule import Schedule

_POLISH = 0.25


@dataclass(frozen=True)
class Crops:
    """How the student is fed. `distill` explains the fields."""

    size: Size
    full_size: Size
    guess_size: Size  # at which the teacher looks at photos to balance them
    batch_size: int
    reuse: int
    smallest: int | None
    balance: bool

    @property
    def fresh(self) -> int:
        """The number of crops in a batch that the teacher has not seen yet."""
        return max(self.batch_size // self.reuse, 1)

    @property
    def fresh_at_full_size(self) -> int:
        """Half as many, if these crops are the larger ones."""
        return self.fresh if sides(self.size) >= sides(self.full_size) else -(-self.fresh // 2)


@dataclass(frozen=True)
class Course:
    photos: Folders | Batches
    crops: Crops
    schedule: Schedule
    lr_factor: float
    version: int  # of the run's format
    is_resumed: bool
    only_polishes: bool

    @property
    def polish(self) -> float:
        """Its share of the run."""
        return 1 if self.only_polishes else _POLISH if self.version > 1 else 0
