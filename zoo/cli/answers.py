"""A model's answers on some images, and what they add up to."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lightning_prom.errors import PROMError
from lightning_prom.training.data.samples import Label


class Answer(NamedTuple):
    path: str
    truth: Label
    guess: Label
    probability: float  # of the guess; of several labels, that of the surest wrong yes or no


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
    balanced_accuracy: float | None = None
    f1: float | None = None

    @property
    def images(self) -> int:
        return len(self.answers)

    def confusions(self) -> Counter[tuple[int, int]]:
        """The number of images for each true class and guess."""
        pairs: Counter[Any] = Counter((answer.truth, answer.guess) for answer in self.answers)
        if any(isinstance(truth, tuple) for truth, _ in pairs):
            raise PROMError("A confusion matrix needs one label for each photo. Use --per-class.")
        return pairs

    def by_class(self) -> list[ClassScore]:
        """The classes that have images or were guessed."""
        true, guessed, right = Counter[int](), Counter[int](), Counter[int]()
        for answer in self.answers:
            truths, guesses = _as_set(answer.truth), _as_set(answer.guess)
            true.update(truths)
            guessed.update(guesses)
            right.update(truths & guesses)
        return [
            ClassScore(
                self.labels[n],
                true[n],
                right[n] / guessed[n] if guessed[n] else None,
                right[n] / true[n] if true[n] else None,
            )
            for n in sorted({*true, *guessed})
        ]

    def name_of(self, label: Label) -> str:
        return " | ".join(self.labels[n] for n in sorted(_as_set(label))) or "nothing"

    def worst_mistakes(self, count: int) -> list[Answer]:
        """The wrong answers that the model was surest of."""
        wrong = (answer for answer in self.answers if answer.guess != answer.truth)
        return heapq.nlargest(count, wrong, key=lambda answer: answer.probability)


def _as_set(label: Label) -> set[int]:
    return set(label) if isinstance(label, tuple) else {label}
