"""Find the splits, classes and image files of an ImageNet-style folder."""

import os
import unicodedata
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from lightning_prom.errors import PROMError, listing, suggest, warn
from lightning_prom.files import PathLike
from lightning_prom.runtime.folders import Claimed, image_files, is_junk, leads_above
from lightning_prom.training.data.tables import annotated_files

TRAIN_NAMES = ("train", "training")
VAL_NAMES = ("val", "valid", "validation", "test")
TEST_NAMES = ("test", "testing")


class Samples:
    """Paths and labels in three flat buffers.

    Forked workers share these. A list of strings they would copy, by counting references.
    """

    def __init__(self, samples: Iterable[tuple[str, int]] = ()) -> None:
        self._paths = bytearray()
        self._ends = array("q", [0])
        self._labels = array("i")
        for path, label in samples:
            self.append(path, label)

    def append(self, path: str, label: int) -> None:
        self._paths += os.fsencode(path)
        self._ends.append(len(self._paths))
        self._labels.append(label)

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, index: int) -> tuple[str, int]:
        path = self._paths[self._ends[index] : self._ends[index + 1]]
        return os.fsdecode(bytes(path)), self._labels[index]

    def __iter__(self) -> Iterator[tuple[str, int]]:
        return map(self.__getitem__, range(len(self)))


def existing_folder(path: PathLike) -> Path:
    folder = Path(path).expanduser()
    if folder.is_dir():
        return folder
    if folder.exists():
        raise PROMError(f"{folder} is a file. Give the folder that holds one folder per class.")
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


def labelled_files(
    split: Path, indices: dict[str, int], splits: Collection[Path] = ()
) -> Iterator[tuple[str, list[str]]]:
    """Each class of a split with its files. A class that is not in `indices` is an error."""
    annotated = annotated_files(split)
    folders = {} if annotated else class_folders(split, splits)
    if unknown := [name for name in annotated or folders if name not in indices]:
        raise PROMError(
            f"{split} has classes that the model is not trained on: {listing(unknown)}. "
            f"Remove or rename them. {suggest(unknown[0], indices)}"
        )
    yield from annotated.items()
    claimed = Claimed(_real_subfolders([split, *splits]))
    for name, folder in folders.items():
        yield name, list(image_files(folder, others=claimed))


def _has_images(folder: Path, others: Iterable[Path] = ()) -> bool:
    return any(image_files(folder, 1, others))


def _is_labelled(split: Path) -> bool:
    beside = _real_subfolders([split.parent]) - {split.resolve()}
    inside = (f for f in _subfolders(split) if f.resolve() not in beside)
    return any(_has_images(folder) for folder in inside)


def _subfolders(folder: Path) -> list[Path]:
    """But for links that loop back to this folder or to one above it."""
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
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
