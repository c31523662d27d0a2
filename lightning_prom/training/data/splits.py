"""Which files of a folder or a table are for training, for validation and for testing."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from lightning_prom.errors import PROMError, check_choice
from lightning_prom.models.description import Description
from lightning_prom.training.data.columns import Columns
from lightning_prom.training.data.folders import TEST_NAMES, FolderLayout, existing_folder
from lightning_prom.training.data.holdout import (
    ListedSplit,
    Overlap,
    ShippedSplit,
    StoredSplit,
    record_of,
)
from lightning_prom.training.data.identity import UNREADABLE
from lightning_prom.training.data.old_splits import OldSplit
from lightning_prom.training.data.samples import Samples
from lightning_prom.training.data.table import Rows, TableLayout

Split = Literal["train", "val", "test"]
Part = Path | Rows

_USUAL_FRACTION = 0.2


class _Division(NamedTuple):
    train: Samples
    val: Samples
    fraction: float | None  # None where the data has a validation split of its own
    seed: int


class Splits:
    """Files are listed on first use. Without a test folder, "test" means "val"."""

    def __init__(
        self, root: Path, columns: Columns, val_fraction: float | None, seed: int | None
    ) -> None:
        self._root, self._val_fraction, self._seed = root, val_fraction, seed
        self.layout = layout = _layout_of(root, columns)
        self.classes, self._train, self._val = layout.classes, layout.train, layout.val
        self._listed: dict[Part, Samples] = {}

    def follow(
        self, classes: list[str], indices: dict[str, int], model: Description, binding: bool
    ) -> None:
        """Take a model's classes, the output for each folder's name, and the split that it records.

        Unless that is `binding`, the model is a starting point, and these may be any photos.
        """
        self._indices, self._model, self._is_binding = indices, model, binding
        self._stored = self._stored_split(classes)
        self._is_stale = set(self._listed)
        for name in ("_division", "_record"):
            vars(self).pop(name, None)

    def record(self) -> dict[str, Any]:
        """For the `split` of a model that is trained on these photos."""
        return self._record

    def overlap(self, split: Split) -> Overlap:
        """What the split's photos were to the model, when it was trained."""
        return self._stored.overlap(self.samples(split))

    def samples(self, split: Split) -> Samples:
        part = self._part(split)
        if part is None:
            return self._division.val
        return self._division.train if split == "train" else self._list(part)

    def source(self, split: Split) -> str:
        """Where a split's images come from, in words for people."""
        part = self._part(split)
        if self._val or part not in (None, self._train):
            return str(part)
        if not self._division.val or not self._division.train:
            return str(self._train)
        if part:
            return f"the rest of {part}"
        return f"the {self._division.fraction:.0%} of {self._train} that is held out"

    def summary(self) -> str:
        """The split of a run, in a sentence or two."""
        train, val, fraction, seed = self._division
        start = f"Training on {len(train):,} images from {self.source('train')}"
        if not val:
            return f"{start}, with none for validation."
        if fraction is not None:
            kind = "rows" if isinstance(self._train, Rows) else "folder"
            manner = "" if self.layout.multilabel else "per class, "
            return (
                f"{self._root} has no validation {kind}, so {len(val)} of its "
                f"{len(train) + len(val)} images are held out ({manner}with seed {seed})."
            )
        text = f"{start}, and validating on {len(val):,} from {self.source('val')}."
        if copies := len({*train.content_ids} & {*val.content_ids} - {UNREADABLE}):
            text += f" {copies:,} of those are also training images, so expect less on new ones."
        return text

    def is_for_testing(self, split: Split) -> bool:
        part = self._part(split) or (self._train if self._val_fraction == 1 else None)
        return part is not None and part.name.lower() in TEST_NAMES

    def check_trainable(self) -> None:
        if self._val == self._train:
            raise PROMError(f"{self._root} has {self._train.name}/ but no train/. Add it.")
        if len(self.classes) < 2:
            raise PROMError(
                f"{self._train} has one class, '{self.classes[0]}'. Training needs two. If the "
                "classes lie one folder further down, move them up or give that folder."
            )
        if self._val_fraction == 1 and not self._val:
            raise PROMError("val_fraction=1 leaves no images to train on. Lower it.")

    def check_scorable(self, split: Split) -> None:
        takes_all = self._val_fraction == 1 and not self._val
        if split == "test" and not (self.is_for_testing(split) or takes_all):
            lacking = "rows whose split is test" if self._root.is_file() else "test/CLASS/ folders"
            raise PROMError(
                f"{self._root} has no {lacking}. To score the validation images, use "
                "trainer.validate or --split val. If all images are for testing, set val_fraction "
                "to 1."
            )
        if self.samples(split):
            return
        if self._val_fraction is None and self.overlap("train").trained:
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
        return (self.layout.test(self._indices) if split == "test" else None) or self._val

    def _list(self, part: Part) -> Samples:
        """Listed anew for each model, but photos that are the same are not read again."""
        if part not in self._listed or part in self._is_stale:
            found = Samples(self.layout.photos(part, self._indices))  # type: ignore[arg-type]
            self._listed[part] = self._listed[part] if self._listed.get(part) == found else found
            self._is_stale.discard(part)
        return self._listed[part]

    @cached_property
    def _record(self) -> dict[str, Any]:
        record = record_of(self._list(self._train), *self._division, self._stored)
        if isinstance(self.layout, TableLayout):
            record["photos"]["columns"] = self.layout.columns._asdict()
        return record

    @cached_property
    def _division(self) -> _Division:
        found, fraction = self._list(self._train), self._val_fraction
        seed = self._stored.seed if self._seed is None else self._seed
        if self._val:
            return _Division(found, self._list(self._val), None, seed)
        if fraction in (0, 1):
            sides = (Samples(), found) if fraction else (found, Samples())
            return _Division(*sides, fraction, seed)
        split = self._split_of(found)
        if split.fraction is not None:
            fraction, seed = split.fraction, split.seed
        elif fraction is None:
            fraction = _USUAL_FRACTION
        held = split.held_out(found, fraction, seed)
        return _Division(found.where(not each for each in held), found.where(held), fraction, seed)

    def _split_of(self, found: Samples) -> StoredSplit:
        """The model's own, if it may have been trained on these photos."""
        stored, fraction, seed = self._stored, self._val_fraction, self._seed
        if stored.recognizes(found):
            is_other_seed = stored.fraction and seed not in (None, stored.seed)
            is_other_share = stored.fraction is not None and fraction not in (None, stored.fraction)
            if is_other_seed or is_other_share:
                raise PROMError(
                    f"The model was trained on {self._root} with val_fraction={stored.fraction} "
                    f"and seed={stored.seed}. Leave both out, so that no image changes sides."
                )
            return stored
        if fraction is not None:
            return StoredSplit({})
        if self._is_binding and stored.is_shipped and stored.fraction is not None:
            raise PROMError(
                f"No class of {self._root} is as it was in training, and an exported file does not "
                "list its photos, so those that it held out cannot be found. Use the run's "
                "checkpoint, or set val_fraction to 1 if the model has seen none of these."
            )
        if self._is_binding and self._model.data == self.layout.name:
            raise PROMError(
                f"The model was trained on a folder called {self.layout.name}, but the images that "
                f"it held out cannot be found in {self._root}. Put back the files that it had, or "
                "set val_fraction to 1 if the model has seen none of these."
            )
        shares_classes = not {*self.classes}.isdisjoint(self._model.classes or ())
        may_have_changed = stored.is_shipped and stored.fraction and shares_classes
        return stored if may_have_changed else StoredSplit({})

    def _stored_split(self, classes: list[str]) -> StoredSplit:
        record = self._model.split or {}
        if record.get("by") == "content":
            return ListedSplit(record) if "photos" in record else ShippedSplit(record)
        # Without marks, only the folder's name tells a starting point's photos from others.
        may_be_these = self._is_binding or self._model.data == self.layout.name
        if "cuts" in record or ("sizes" in record and may_be_these):
            return OldSplit(record, classes, self.layout)
        return StoredSplit({})


def _layout_of(root: Path, columns: Columns) -> FolderLayout | TableLayout:
    if os.path.isfile(root):  # noqa: PTH113, as Path raises for a name that is too long
        return TableLayout(root, columns)
    if given := [name for name, column in columns._asdict().items() if column is not None]:
        raise PROMError(f"{given[0]} is for a table, and {root} is not a file. Leave it out.")
    return FolderLayout(existing_folder(root))
