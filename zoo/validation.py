"""Which images of a folder a model is scored on, and what its answers add up to."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from lightning_prom import ImageFolderDataModule
from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from lightning_prom.models.description import Description
from lightning_prom.training.data.folders import TEST_NAMES, TRAIN_NAMES, VAL_NAMES, find_split
from lightning_prom.training.data.splits import Split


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


def data_for(
    facts: Description, outputs: int, root: PathLike, split: Split, **options: Any
) -> ImageFolderDataModule:
    """The folder as the model knows it: with its classes, its preprocessing and its split."""
    data = ImageFolderDataModule(root, **options)
    facts = _with_names(facts, outputs, data)
    if split != "train" and "val_fraction" not in options and _may_be_unseen(data, facts, outputs):
        whole = ImageFolderDataModule(root, **options, val_fraction=1)
        whole.follow(facts)
        data = data if whole.splits.repeats(split, "train") else whole
    data.follow(facts)
    if split == "test" and not data.splits.is_a_test_folder(split):
        raise PROMError(f"{root} has no test/ with a folder for each class. Use --split val.")
    return data


def _may_be_unseen(data: ImageFolderDataModule, facts: Description, outputs: int) -> bool:
    """Whether the folder is plainly not the one that the model was trained on."""
    name = data.root.resolve().name
    if {name.lower(), data.root.name.lower()} & {*VAL_NAMES, *TEST_NAMES}:
        return True
    has_splits = find_split(data.root, (*TRAIN_NAMES, *VAL_NAMES)) is not None
    return data.num_classes < outputs and name != facts.data and not has_splits


def _with_names(facts: Description, outputs: int, data: ImageFolderDataModule) -> Description:
    """A model without names takes folders that bear the numbers of its outputs."""
    if facts.classes or facts.labels:
        return facts
    numbers = [str(number) for number in range(outputs)]
    if not {*data.classes} <= {*numbers}:
        raise PROMError(
            f"The model's {outputs} outputs have no names, so the classes of {data.root} cannot be "
            "matched to them. Add the names with prom export MODEL NEW --labels, or call each "
            "folder by the number of its output, from 0."
        )
    return replace(facts, classes=numbers)
