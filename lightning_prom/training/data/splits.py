"""Which files of a folder are for training, for validation and for testing."""

from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

from lightning.pytorch.utilities import rank_zero_info

from lightning_prom.errors import PROMError, check_choice, warn
from lightning_prom.training.data import folders
from lightning_prom.training.data.folders import Samples

Split = Literal["train", "val", "test"]


class Splits:
    """Files are listed on first use. Without a labelled test folder, "test" means "val"."""

    def __init__(self, root: Path, val_fraction: float, seed: int) -> None:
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
        self.renumber({name: index for index, name in enumerate(self.classes)})

    def renumber(self, indices: dict[str, int]) -> None:
        self._indices = indices
        self._listed: dict[Path, tuple[Samples, Samples]] = {}

    def check_trainable(self) -> None:
        if self._val and not self._train:
            raise PROMError(f"{self._root} has {self._val.name}/ but no train/. Add it.")
        if len(self.classes) < 2:
            raise PROMError(f"{self._root} has one class, '{self.classes[0]}'. Training needs two.")

    def samples(self, split: Split) -> Samples:
        folder = self._folder(split)
        return self._list(folder)[0] if folder else self._list(self._class_root)[1]

    def source(self, split: Split) -> str:
        """Where a split's images come from, in words for people."""
        folder = self._folder(split)
        if folder is None:
            return f"the {self._val_fraction:.0%} of {self._class_root} that is held out"
        return f"the rest of {folder}" if self._held_out_of(folder) else str(folder)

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

    def _held_out_of(self, folder: Path) -> float:
        return self._val_fraction if self._val is None and folder == self._class_root else 0

    def _list(self, folder: Path) -> tuple[Samples, Samples]:
        """The folder's images that stay, and those that are held out."""
        if folder in self._listed:
            return self._listed[folder]
        share, kept, held = self._held_out_of(folder), Samples(), Samples()
        for name, paths in folders.labelled_files(folder, self._indices, self._all):
            chosen = folders.held_out(name, len(paths), share, self._seed)
            for index, path in enumerate(paths):
                (held if index in chosen else kept).append(path, self._indices[name])
        if 0 < share < 1:
            rank_zero_info(
                f"{self._root} has no validation folder, so {len(held)} of its "
                f"{len(kept) + len(held)} images are held out (per class, with seed {self._seed})."
            )
        self._listed[folder] = kept, held
        return kept, held
