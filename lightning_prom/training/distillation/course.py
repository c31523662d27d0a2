"""What a run is given: its two networks, its photos and its time."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from lightning_prom.runtime.preprocessing import Size, sides
from lightning_prom.training.distillation.front import Front
from lightning_prom.training.distillation.head import Head
from lightning_prom.training.distillation.matching import Match
from lightning_prom.training.distillation.photos import Batches, Folders
from lightning_prom.training.distillation.schedule import Schedule
from lightning_prom.training.distillation.solving import Step

TEACHERS, OWN = "the teacher's weights", "its own weights"
_POLISH = 0.25


@dataclass
class Start:
    """Both networks as they stand before the first step, and how they are compared.

    Attributes:
        teacher: A frozen copy that is quick to run.
        student: The PROM network that becomes the result.
        origin: A phrase that says where the student's weights come from.
        hardens: Whether they are still float, and compute what the teacher does or nearly so.
        was_ternary: Whether the student has trained as a ternary network, and hardens again.
        front: The first blocks of such a student, which harden before the rest.
        fixed: The names of its first parts, if they are ternary before the run and stay so.
        donor: The float teacher, if its late blocks are yet to be moved into the student.
        plan: The order in which to solve for its codes, if it is wide enough for that.
        idle: The names of its added blocks, which pass their input on and learn nothing.
        is_blockwise: Whether any other student is compared after each block.
        teacher_sizes: The norm of each of the teacher's parameters, which tells it from others.
            Unlike a hash, it holds on a machine that rounds differently.
    """

    teacher: nn.Module
    student: nn.Module
    matches: list[Match]
    origin: str
    hardens: bool = False
    was_ternary: bool = False
    front: Front | None = None
    fixed: list[str] = field(default_factory=list)
    donor: nn.Module | None = None
    plan: list[Step] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    is_blockwise: bool = False
    head: Head | None = None
    classes: int = 0
    takes_channels_last: bool = False
    teacher_sizes: Tensor = field(default_factory=lambda: torch.empty(0))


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
