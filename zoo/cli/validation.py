"""A model's predictions on some images, and what they add up to."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lightning_prom.errors import PROMError
from lightning_prom.training.data.samples import Label


class Prediction(NamedTuple):
    path: str
    truth: Label
    predicted: Label
    probability: float  # of the prediction; of several labels, that of the surest wrong yes or no


class ClassScore(NamedTuple):
    label: str
    images: int
    precision: float | None  # None for a class that was never predicted
    recall: float | None  # None for a class without images


@dataclass(frozen=True)
class Validation:
    top1: float
    top5: float | None  # None for five classes or fewer, where it is always 1
    loss: float
    source: str  # where the images are from, in words
    labels: Sequence[str]
    predictions: Sequence[Prediction]
    balanced_accuracy: float | None = None
    f1: float | None = None

    @property
    def images(self) -> int:
        return len(self.predictions)

    def confusions(self) -> Counter[tuple[int, int]]:
        """The number of images for each true class and prediction."""
        pairs: Counter[Any] = Counter((each.truth, each.predicted) for each in self.predictions)
        if any(isinstance(truth, tuple) for truth, _ in pairs):
            raise PROMError("A confusion matrix needs one label for each photo. Use --per-class.")
        return pairs

    def by_class(self) -> list[ClassScore]:
        """The classes that have images or were predicted."""
        true, predicted, right = Counter[int](), Counter[int](), Counter[int]()
        for prediction in self.predictions:
            truths, choices = _as_set(prediction.truth), _as_set(prediction.predicted)
            true.update(truths)
            predicted.update(choices)
            right.update(truths & choices)
        return [
            ClassScore(
                self.labels[n],
                true[n],
                right[n] / predicted[n] if predicted[n] else None,
                right[n] / true[n] if true[n] else None,
            )
            for n in sorted({*true, *predicted})
        ]

    def name_of(self, label: Label) -> str:
        return " | ".join(self.labels[n] for n in sorted(_as_set(label))) or "nothing"

    def worst_mistakes(self, count: int) -> list[Prediction]:
        """The mistakes that the model was surest of."""
        wrong = (each for each in self.predictions if each.predicted != each.truth)
        return heapq.nlargest(count, wrong, key=lambda prediction: prediction.probability)


def _as_set(label: Label) -> set[int]:
    return set(label) if isinstance(label, tuple) else {label}
