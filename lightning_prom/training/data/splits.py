"""Which files of a folder or a table are for training, for validation and for testing."""

import copy
import itertools
from collections.abc import Collection, Iterable
from dataclasses import asdict, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Protocol, get_args

from lightning.pytorch.utilities import rank_zero_info

from lightning_prom.errors import PROMError, check_choice
from lightning_prom.training.data.folders import TEST_NAMES, FolderLayout
from lightning_prom.training.data.holdout import Holdout, holds_any, marks_of
from lightning_prom.training.data.samples import Label, Samples
from lightning_prom.training.data.table import Rows, TableLayout

Split = Literal["train", "val", "test"]
Part = Path | Rows

BY_POSITION: dict[str, Any] = {"sizes": {}}
"""Stands for the record that version 0.1.0 did not write."""

_USUAL_FRACTION = 0.2


class Layout(Protocol):
    """How photos and their labels are stored. `FolderLayout` explains the members."""

    folder: Path
    name: str
    classes: list[str]
    multilabel: bool
    has_splits: bool
    train: Any
    val: Any

    def test(self, known: Collection[str]) -> Part | None: ...
    def photos(self, split: Any, indices: dict[str, int]) -> Iterable[tuple[str, Label]]: ...
    def names_of(self, paths: Iterable[str]) -> list[str]: ...


class Splits:
    """Files are listed on first use. Without a labelled test folder, "test" means "val"."""

    def __init__(self, root: Path, val_fraction: float | None, seed: int | None) -> None:
        self._root, self._val_fraction, self._seed = root, val_fraction, seed
        self.layout: Layout = TableLayout(root) if root.is_file() else FolderLayout(root)
        self.classes = self.layout.classes
        self._train, self._val = self.layout.train, self.layout.val
        self._announced = ""
        self.follow(self.classes, {name: index for index, name in enumerate(self.classes)})

    def follow(
        self,
        classes: list[str],
        indices: dict[str, int],
        earlier: dict[str, Any] | None = None,
        must_match: bool = False,
    ) -> None:
        """Take a model's classes, the output for each folder's name, and its `record()`.

        `must_match` says that this seems to be the folder which that record is of.
        """
        self._outputs, self._indices = classes, indices
        self._earlier, self._must_match = earlier or {}, must_match
        self._listed: dict[Part, tuple[Samples, Samples]] = {}
        self._holdout = Holdout(0, self._seed or 0)

    def record(self) -> dict[str, Any]:
        """What a model keeps of the split, which is numbers and hashes alone."""
        marks = {split: marks_of(self.samples(split)) for split in ("train", "val")}
        return asdict(self._holdout) | marks

    def repeats(self, split: Split, earlier: Split) -> bool:
        """Whether the split has images that the model had in that one, when it was trained."""
        return holds_any(self.samples(split), self._earlier.get(earlier, []))

    def check_trainable(self) -> None:
        if self._val == self._train:
            raise PROMError(f"{self._root} has {self._val.name}/ but no train/. Add it.")
        if len(self.classes) < 2:
            raise PROMError(f"{self._root} has one class, '{self.classes[0]}'. Training needs two.")
        if self._val_fraction == 1 and not self._val:
            raise PROMError("val_fraction=1 leaves no images to train on. Lower it.")

    def samples(self, split: Split) -> Samples:
        part = self._part(split)
        return self._list(part)[0] if part else self._list(self._train)[1]

    def source(self, split: Split) -> str:
        """Where a split's images come from, in words for people."""
        part = self._part(split)
        if self._val or part not in (None, self._train):
            return str(part)
        self._list(self._train)  # which settles the fraction
        fraction = self._holdout.fraction
        if part is None and fraction < 1:
            return f"the {fraction:.0%} of {self._train} that is held out"
        return f"the rest of {part}" if part and fraction else str(self._train)

    def is_for_testing(self, split: Split) -> bool:
        part = self._part(split) or (self._train if self._val_fraction == 1 else None)
        return part is not None and part.name.lower() in TEST_NAMES

    @property
    def is_by_position(self) -> bool:
        """Whether the listed images were held out as in version 0.1.0."""
        return self._holdout.sizes is not None

    def check_scorable(self, split: Split) -> None:
        if self.samples(split):
            return
        if self._val_fraction is None and not self._holdout.fraction:
            raise PROMError(
                f"The model was trained on all of {self._train}, so none of it is held out. "
                "Give a folder with other images."
            )
        remedy = "rows whose split is val" if self._root.is_file() else "val/CLASS/ folders"
        raise PROMError(f"{self._root} has no validation images. Add {remedy}.")

    def _part(self, split: Split) -> Part | None:
        check_choice("split", split, get_args(Split))
        if split == "train":
            return self._train
        return (self._test if split == "test" else None) or self._val

    @cached_property
    def _test(self) -> Part | None:
        return self.layout.test(self._indices)

    def _list(self, part: Part) -> tuple[Samples, Samples]:
        """The part's images that stay, and those that are held out."""
        if part not in self._listed:
            found = Samples(self.layout.photos(part, self._indices))
            is_divided = self._val is None and part == self._train
            self._listed[part] = self._divided(found) if is_divided else (found, Samples())
        return self._listed[part]

    def _divided(self, found: Samples) -> tuple[Samples, Samples]:
        def class_of(sample: tuple[str, Label]) -> str:
            """Photos of several labels are divided as one class, since no label has them alone."""
            return "" if isinstance(sample[1], tuple) else self._outputs[sample[1]]

        self._holdout = holdout = self._holdout_for(found)
        kept, held = Samples(), Samples()
        for name, group in itertools.groupby(found, class_of):
            samples = list(group)
            chosen = holdout.choose(name, self.layout.names_of(path for path, _ in samples))
            for index, sample in enumerate(samples):
                (held if index in chosen else kept).append(*sample)
        kind = "rows" if self._root.is_file() else "folder"
        manner = "" if self.layout.multilabel else "per class, "
        line = (
            f"{self._root} has no validation {kind}, so {len(held)} of its {len(found)} images "
            f"are held out ({manner}with seed {holdout.seed})."
        )
        if self._val_fraction not in (0, 1) and line != self._announced:
            rank_zero_info(line)
        self._announced = line
        return kept, held

    def _holdout_for(self, found: Samples) -> Holdout:
        """The model's own, if it was trained on these images."""
        earlier, fraction, seed = self._earlier, self._val_fraction, self._seed
        fresh = Holdout(
            _USUAL_FRACTION if fraction is None else fraction,
            earlier.get("seed", 0) if seed is None else seed,
        )
        if not earlier or fraction in (0, 1):
            return fresh
        if earlier == BY_POSITION:
            return replace(fresh, sizes={})
        if not holds_any(found, earlier["train"]):
            if self._must_match and fraction is None:
                raise PROMError(
                    f"The images that the model was trained on are not in {self._root} as they "
                    "were, so those that it held out cannot be found. Undo any renaming, or set "
                    "val_fraction to 1 if the model has seen none of these."
                )
            return fresh
        own = Holdout(*copy.deepcopy([earlier[field.name] for field in fields(Holdout)]))
        if fraction not in (None, own.fraction) or (own.fraction and seed not in (None, own.seed)):
            raise PROMError(
                f"The model was trained on {self._root} with val_fraction={own.fraction} and "
                f"seed={own.seed}. Leave both out, or it would be scored on its training images."
            )
        return own
