"""What a run is given, besides its two networks."""

from dataclasses import dataclass

from lightning_prom.runtime.preprocessing import Size, sides
from lightning_prom.training.distillation.checkpoints import Record
from lightning_prom.training.distillation.photos import Batches, Folders
from lightning_prom.training.distillation.schedule import Schedule


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`distill` explains most of the fields."""

    photos: Folders | Batches
    schedule: Schedule
    record: Record
    crop_size: Size
    full_size: Size
    look_size: Size  # at which the teacher classifies the photos
    batch_size: int
    reuse: int
    smallest_size: int | None
    balance: bool
    lr_factor: float

    @property
    def fresh(self) -> int:
        """The number of crops in a batch that the teacher has not seen yet."""
        return max(self.batch_size // self.reuse, 1)

    @property
    def fresh_at_full_size(self) -> int:
        """Half as many, if these crops are the larger ones."""
        return self.fresh if sides(self.crop_size) >= sides(self.full_size) else -(-self.fresh // 2)
