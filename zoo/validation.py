"""Which images of a folder a model is scored on, and what its answers add up to."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lightning_prom import ImageFolderDataModule
from lightning_prom.errors import PROMError, listing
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
    facts: Description, labels: Sequence[str], root: PathLike, split: Split, **options: Any
) -> tuple[ImageFolderDataModule, str]:
    """The folder with its classes numbered as the model's, and the split's source in words."""
    data = ImageFolderDataModule(root, **options)
    if split != "train" and "val_fraction" not in options and _is_all_unseen(data, facts, labels):
        data = ImageFolderDataModule(root, **options, val_fraction=1)
    _number_classes(data, facts, labels)
    source = data.splits.source(split)
    if data.val_fraction == 1 and not _has_splits(data.root):
        source = str(data.root)
    if split == "test" and Path(source).name.lower() not in TEST_NAMES:
        raise PROMError(f"{root} has no test/ with a folder for each class. Use --split val.")
    if not data.splits.samples(split):
        raise PROMError(f"{root} has no images to score. Add {split}/CLASS/ folders.")
    return data, source


def _has_splits(root: Path) -> bool:
    return find_split(root, (*TRAIN_NAMES, *VAL_NAMES)) is not None


def _is_all_unseen(data: ImageFolderDataModule, facts: Description, labels: Sequence[str]) -> bool:
    """Whether the folder is plainly not one that the model was trained on."""
    name = data.root.resolve().name
    if {name.lower(), data.root.name.lower()} & {*VAL_NAMES, *TEST_NAMES}:
        return True
    return data.num_classes < len(labels) and name != facts.data and not _has_splits(data.root)


def _number_classes(data: ImageFolderDataModule, facts: Description, labels: Sequence[str]) -> None:
    """By name where the model has names. A folder may then hold only some of its classes."""
    by_label = set(data.classes) - set(facts.classes or ())
    is_named = bool(facts.labels) and by_label <= set(labels)
    if not facts.classes and not is_named and data.num_classes == len(labels):
        return  # as many folders as outputs, so they go in sorted order, as in training
    if not facts.classes and not facts.labels:
        raise PROMError(
            f"The model has {len(labels)} outputs without names, and {data.root} has "
            f"{data.num_classes} classes. Use the data that it was trained on."
        )
    if shared := sorted(name for name in by_label if labels.count(name) > 1):
        raise PROMError(
            f"Several of the model's classes have the label {listing(shared)}. Name those folders "
            "as in the training data; `prom info MODEL --format json` lists the names."
        )
    data.follow(facts.classes or labels, labels)
