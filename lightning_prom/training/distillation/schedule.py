"""How far along a run is, by its steps or by the clock."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, takewhile

from lightning_prom.errors import PROMError, check_number

DEFAULT_MINUTES = 30
_WARMUP = 0.04


@dataclass
class Schedule:
    """Time counts from when this is made. A resumed run adds the time that it had used."""

    minutes: float | None = None
    steps: int | None = None
    earlier_seconds: float = 0
    _made: float = field(default_factory=lambda: time.monotonic())
    _first_step: float | None = None  # the time used when training began

    def __post_init__(self) -> None:
        if self.minutes is not None and self.steps is not None:
            raise PROMError("Give minutes or steps, not both.")
        if self.steps is not None:
            check_number("steps", self.steps, least=1, whole=True)
        else:
            self.minutes = DEFAULT_MINUTES if self.minutes is None else self.minutes
            check_number("minutes", self.minutes, least=0.01, most=1e6)

    @property
    def seconds_used(self) -> float:
        return self.earlier_seconds + time.monotonic() - self._made

    def progress(self, step: int, reserve: float) -> float:
        """From 0 at the first step to 1, where `reserve` seconds are left for finishing."""
        if self.minutes is None:
            return step / (self.steps or 1)
        if self._first_step is None:
            self._first_step = self.seconds_used
        span = 60 * self.minutes - reserve - self._first_step
        return min((self.seconds_used - self._first_step) / span, 1) if span > 0 else 1

    def part(self, share: float, most_minutes: float, most_steps: int) -> Iterator[float]:
        """The progress at each step of a pretraining, whose steps are much cheaper."""
        if self.minutes is None:
            own = Schedule(steps=min(2 * (self.steps or 1), most_steps))
        else:
            own = Schedule(minutes=min(max(share * self.minutes, 0.01), most_minutes))
        return takewhile(lambda progress: progress < 1, (own.progress(n, 0) for n in count()))

    def state_dict(self) -> dict[str, float | None]:
        return {"used": self.seconds_used, "first_step": self._first_step}

    def load_state_dict(self, state: dict[str, float]) -> None:
        self.earlier_seconds, self._made = state["used"], time.monotonic()
        self._first_step = state["first_step"]


def rate(progress: float, end: float = 1) -> float:
    """The learning rate as a share of its peak: a short rise, then a straight fall to 0 at `end`.

    >>> rate(0.25, end=0.5), rate(0.75, end=0.5)
    (0.5, 0)
    """
    return min(0.1 + progress / _WARMUP, 1) * max(1 - progress / end, 0)
