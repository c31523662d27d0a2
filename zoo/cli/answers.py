"""A model's answers on some images, and what they add up to."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Answer(NamedTuple):
    path: str
    truth: int
    guess: int
    probability: float  # of the guess


class ClassScore(NamedTuple):
    label: str
    images: int
    precision: float | None  # None for a class that was never guessed
    recall: float | None  # None for a class without images


@dataclass(frozen=True)
class Validation:
    top1: float
    top5: float | None  # None for five classes or fewer, where it is always 1
    loss: float
    source: str  # where the images are from, in words
    labels: Sequence[str]
    answers: Sequence[Answer]
    was_validated_on: bool = False  # whether some of these images validated the training run
    was_trained_on: bool = False

    @property
    def images(self) -> int:
        return len(self.answers)

    def confusions(self) -> Counter[tuple[int, int]]:
        """The number of images for each true class and guess."""
        return Counter((answer.truth, answer.guess) for answer in self.answers)

    def by_class(self) -> list[ClassScore]:
        """The classes that have images or were guessed."""
        true, guessed = (
            Counter(a.truth for a in self.answers),
            Counter(a.guess for a in self.answers),
        )
        pairs = self.confusions()
        return [
            ClassScore(
                self.labels[n],
                true[n],
                pairs[n, n] / guessed[n] if guessed[n] else None,
                pairs[n, n] / true[n] if true[n] else None,
            )
            for n in sorted({*true, *guessed})
        ]

    def worst_mistakes(self, count: int) -> list[Answer]:
        """The wrong answers that the model was surest of."""
        wrong = (answer for answer in self.answers if answer.guess != answer.truth)
        return heapq.nlargest(count, wrong, key=lambda answer: answer.probability)
