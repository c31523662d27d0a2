"""Find the splits, classes and image files of an ImageNet-style folder."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from lightning_prom.errors import PROMError, listing, suggest, warn
from lightning_prom.files import PathLike, given_path
from lightning_prom.runtime.folders import Claimed, image_files, is_junk, leads_above
from lightning_prom.training.data.sidecars import annotated_files

TRAIN_NAMES = ("train", "training")
VAL_NAMES = ("val", "valid", "validation", "test")
TEST_NAMES = ("test", "testing")
SPLITS = (
    dict.fromkeys([*VAL_NAMES, "dev", "eval", "evaluation", "holdout", "heldout"], "val")
    | dict.fromkeys(TEST_NAMES, "test")
    | dict.fromkeys(TRAIN_NAMES, "train")
)

_MOST_SPLITS = 4  # train, val, test, and photos without labels


class FolderLayout:
    """A subfolder for each class, below the root or below each split's folder.

    Attributes:
        folder: Where the photos' paths start.
        name: What a model records as its data.
        train: The folder that names the classes. It is the root if that has no splits, and the
            validation folder if that is all there is.
    """

    multilabel = False

    def __init__(self, root: Path) -> None:
        self.folder, self.name = root, root.resolve().name
        self.val = find_split(root, VAL_NAMES)
        self.train = find_split(root, TRAIN_NAMES) or self.val or root
        self.has_splits = self.train != root
        test = find_split(root, TEST_NAMES)
        self._all = [folder for folder in (self.train, self.val, test) if folder]
        self.classes = list(class_folders(self.train, self._all))
        if not self.classes:
            raise PROMError(
                f"{root} has no class folders with images. Lay it out as train/CLASS/photo.jpg, or "
                "as CLASS/photo.jpg, or give a CSV file of paths and labels."
            )
        if not self.has_splits:
            _refuse_splits_as_classes(root, self.classes)

    def test(self, known: Collection[str]) -> Path | None:
        """The test folder, if there is one."""
        candidates = named_folders(self.folder, TEST_NAMES)
        if not self.has_splits or not candidates:
            return None
        # Competitions ship test/ without labels, and Tiny-ImageNet puts it all in test/images/.
        found = list(class_folders(candidates[0], self._all))
        if len(found) > 1 or (found and found[0] in known):
            return candidates[0]
        raise PROMError(
            f"{candidates[0]} has no class folders, so its images have no labels and cannot be "
            "scored. Sort them into a folder for each class, or validate instead."
        )

    def photos(self, split: Path, indices: dict[str, int]) -> Iterator[tuple[str, int]]:
        """Class by class. One that is not in `indices` is an error."""
        annotated = annotated_files(split)
        folders = {} if annotated else class_folders(split, self._all)
        check_known(split, annotated or folders, indices)
        claimed = Claimed(_real_subfolders([split, *self._all]))
        listed = {name: image_files(folder, others=claimed) for name, folder in folders.items()}
        for name, paths in (annotated or listed).items():
            yield from ((path, indices[name]) for path in paths)


def splits_named_in(name: str) -> set[str]:
    """
    >>> splits_named_in("seg_train"), splits_named_in("PublicTest"), splits_named_in("contest")
    ({'train'}, {'test'}, set())
    """
    words = (word.lower() for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name))
    return {SPLITS[word] for word in words if word in SPLITS}


def check_known(place: object, classes: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in classes if name not in known]:
        raise PROMError(
            f"{place} has classes that the model is not trained on: {listing(unknown)}. "
            f"Remove or rename them. {suggest(unknown[0], known)}"
        )


def existing_folder(path: PathLike) -> Path:
    folder = given_path(path)
    if os.path.isdir(folder):  # noqa: PTH112, as Path raises for a name that is too long
        return folder
    if os.path.exists(folder):  # noqa: PTH110
        raise PROMError(f"{folder} is a file. Give the folder that holds the images.")
    siblings = [str(folder.parent / s.name) for s in _subfolders(folder.parent)]
    hint = suggest(str(folder), siblings) if siblings else "Check the path."
    raise PROMError(f"There is no folder {folder}. {hint}")


def named_folders(root: Path, names: Sequence[str]) -> list[Path]:
    """The subfolders with these names, in any case."""
    folders = {folder.name.lower(): folder for folder in _subfolders(root)}
    return [folders[name] for name in names if name in folders]


def find_split(root: Path, names: Sequence[str]) -> Path | None:
    """The first subfolder with one of these names that holds classes.

    One that holds only images is a class itself, such as the vehicle, or an unlabelled test set.
    """
    return next((folder for folder in named_folders(root, names) if _is_labelled(folder)), None)


def class_folders(split: Path, splits: Collection[Path] = ()) -> dict[str, Path]:
    """The subfolders that hold images of their own, by class name, sorted."""
    everyone = _real_subfolders([split, *splits])
    claimed = Claimed(everyone)
    owners: dict[Path, Path] = {}
    for folder in sorted(_subfolders(split), key=Path.is_symlink):
        real = folder.resolve()
        if real not in everyone:  # a link to a whole split
            continue
        if real in owners:
            warn(f"{folder} is a link to the class {owners[real].name}, so it is left out.")
        elif _has_images(folder, claimed):
            owners[real] = folder
    found: dict[str, Path] = {}
    for folder in owners.values():
        # NFC, since macOS stores accents decomposed.
        name = unicodedata.normalize("NFC", os.fsencode(folder.name).decode(errors="replace"))
        if found.setdefault(name, folder) != folder:
            raise PROMError(
                f"{split} has two folders that are both read as '{name}', as their accents are "
                "encoded differently. Merge them, or rename one."
            )
    return dict(sorted(found.items()))


def _refuse_splits_as_classes(root: Path, classes: list[str]) -> None:
    """Such as training_set/ and test_set/. Among other classes, train/ may be the vehicle."""
    splits = {name: splits_named_in(name) for name in classes if splits_named_in(name)}
    training = [name for name in splits if "train" in splits[name]]
    if not 0 < len(training) < len(splits) or len(classes) > _MOST_SPLITS:
        return
    if len(splits) == len(classes) or _subfolders(root / training[0]):
        raise PROMError(
            f"In {root}, {listing(splits)} look like splits, but would be read as classes. Lay "
            "them out as train/CLASS/photo.jpg and val/CLASS/photo.jpg, or give a CSV file of "
            "paths and labels."
        )


def _has_images(folder: Path, others: Iterable[Path] = ()) -> bool:
    return any(image_files(folder, 1, others))


def _is_labelled(split: Path) -> bool:
    beside = _real_subfolders([split.parent]) - {split.resolve()}
    inside = (f for f in _subfolders(split) if f.resolve() not in beside)
    return any(_has_images(folder) for folder in inside)


def _subfolders(folder: Path) -> list[Path]:
    """But for links that loop back to this folder or to one above it."""
    entries = sorted(folder.iterdir()) if os.path.isdir(folder) else []  # noqa: PTH112
    return [
        entry
        for entry in entries
        if not is_junk(entry.name)
        and entry.is_dir()
        and not (entry.is_symlink() and leads_above(entry.resolve(), entry.absolute()))
    ]


def _real_subfolders(folders: Iterable[Path]) -> set[Path]:
    real = {folder.resolve() for folder in folders}
    return {inner.resolve() for folder in real for inner in _subfolders(folder)} - real
