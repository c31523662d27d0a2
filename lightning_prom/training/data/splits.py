"""Which files of a folder are for training, for validation and for testing."""

import copy
import itertools
import os
from dataclasses import asdict, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

from lightning.pytorch.utilities import rank_zero_info

from lightning_prom.errors import PROMError, check_choice, warn
from lightning_prom.training.data import folders
from lightning_prom.training.data.folders import Samples
from lightning_prom.training.data.holdout import Holdout, holds_any, marks_of

Split = Literal["train", "val", "test"]

BY_POSITION: dict[str, Any] = {"sizes": {}}
"""Stands for the record that version 0.1.0 did not write."""

_USUAL_FRACTION = 0.2


class Splits:
    """Files are listed on first use. Without a labelled test folder, "test" means "val"."""

    def __init__(self, root: Path, val_fraction: float | None, seed: int | None) -> None:
        self._root, self._val_fraction, self._seed = root, val_fraction, seed
        self._train = folders.find_split(root, folders.TRAIN_NAMES)
        self._val = folders.find_split(root, folders.VAL_NAMES)
        self._class_root = self._train or self._val or root
        test = folders.find_split(root, folders.TEST_NAMES)
        self._all = [folder for folder in (self._class_root, self._val, test) if folder]
        self.classes = list(folders.class_folders(self._class_root, self._all))
        if not self.classes:
            raise PROMError(
                f"{root} has no class folders with images. "
                "Lay it out as train/CLASS/photo.jpg, or as CLASS/photo.jpg."
            )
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
        self._listed: dict[Path, tuple[Samples, Samples]] = {}
        self._holdout = Holdout(0, self._seed or 0)

    def record(self) -> dict[str, Any]:
        """What a model keeps of the split, which is numbers and hashes alone."""
        marks = {split: marks_of(self.samples(split)) for split in ("train", "val")}
        return asdict(self._holdout) | marks

    def repeats(self, split: Split, earlier: Split) -> bool:
        """Whether the split has images that the model had in that one, when it was trained."""
        return holds_any(self.samples(split), self._earlier.get(earlier, []))

    def check_trainable(self) -> None:
        if self._val and not self._train:
            raise PROMError(f"{self._root} has {self._val.name}/ but no train/. Add it.")
        if len(self.classes) < 2:
            raise PROMError(f"{self._root} has one class, '{self.classes[0]}'. Training needs two.")
        if self._val_fraction == 1 and not self._val:
            raise PROMError("val_fraction=1 leaves no images to train on. Lower it.")

    def samples(self, split: Split) -> Samples:
        folder = self._folder(split)
        return self._list(folder)[0] if folder else self._list(self._class_root)[1]

    def source(self, split: Split) -> str:
        """Where a split's images come from, in words for people."""
        folder = self._folder(split)
        if self._val or folder not in (None, self._class_root):
            return str(folder)
        self._list(self._class_root)  # which settles the fraction
        fraction = self._holdout.fraction
        if folder is None and fraction < 1:
            return f"the {fraction:.0%} of {self._class_root} that is held out"
        return f"the rest of {folder}" if folder and fraction else str(self._class_root)

    def is_a_test_folder(self, split: Split) -> bool:
        folder = self._folder(split) or (self._class_root if self._val_fraction == 1 else None)
        return folder is not None and folder.name.lower() in folders.TEST_NAMES

    @property
    def is_by_position(self) -> bool:
        """Whether the listed images were held out as in version 0.1.0."""
        return self._holdout.sizes is not None

    def check_scorable(self, split: Split) -> None:
        if self.samples(split):
            return
        if self._val_fraction is None and not self._holdout.fraction:
            raise PROMError(
                f"The model was trained on all of {self._class_root}, so none of it is held out. "
                "Give a folder with other images."
            )
        raise PROMError(f"{self._root} has no validation images. Add val/CLASS/ folders.")

    def _folder(self, split: Split) -> Path | None:
        check_choice("split", split, get_args(Split))
        if split == "train":
            return self._class_root
        return (self._test if split == "test" else None) or self._val

    @cached_property
    def _test(self) -> Path | None:
        candidates = folders.named_folders(self._root, folders.TEST_NAMES)
        if self._class_root == self._root or not candidates:
            return None
        # Competitions ship test/ without labels, and Tiny-ImageNet puts it all in test/images/.
        found = list(folders.class_folders(candidates[0], self._all))
        if len(found) > 1 or (found and found[0] in self._indices):
            return candidates[0]
        warn(f"{candidates[0]} has no class folders, so the validation images are used instead.")
        return None

    def _list(self, folder: Path) -> tuple[Samples, Samples]:
        """The folder's images that stay, and those that are held out."""
        if folder not in self._listed:
            found = Samples(
                (path, self._indices[name])
                for name, paths in folders.labelled_files(folder, self._indices, self._all)
                for path in paths
            )
            is_divided = self._val is None and folder == self._class_root
            self._listed[folder] = self._divided(found) if is_divided else (found, Samples())
        return self._listed[folder]

    def _divided(self, found: Samples) -> tuple[Samples, Samples]:
        self._holdout = holdout = self._holdout_for(found)
        kept, held, start = Samples(), Samples(), len(os.fspath(self._class_root / "x")) - 1
        for label, group in itertools.groupby(found, key=lambda sample: sample[1]):
            paths = [path for path, _ in group]
            names = [path[start:].partition(os.sep)[2] for path in paths]
            chosen = holdout.choose(self._outputs[label], names)
            for index, path in enumerate(paths):
                (held if index in chosen else kept).append(path, label)
        line = (
            f"{self._root} has no validation folder, so {len(held)} of its {len(found)} images "
            f"are held out (per class, with seed {holdout.seed})."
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
