"""Find the splits, classes and image files of an ImageNet-style folder."""

import os
import random
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from lightning_prom.errors import PROMError, listing, suggest
from lightning_prom.files import PathLike, read_text
from lightning_prom.runtime.images import EXTENSIONS

TRAIN_NAMES = ("train", "training")
VAL_NAMES = ("val", "valid", "validation", "test")

_JUNK = {"__macosx", "@eadir", "$recycle.bin", "system volume information", "lost+found"}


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


def existing_folder(path: PathLike) -> Path:
    folder = Path(path).expanduser()
    if folder.is_dir():
        return folder
    if folder.exists():
        raise PROMError(f"{folder} is a file. Give the folder that holds one folder per class.")
    siblings = [str(folder.parent / s.name) for s in _subfolders(folder.parent)]
    hint = suggest(str(folder), siblings) if siblings else "Check the path."
    raise PROMError(f"There is no folder {folder}. {hint}")


def find_split(root: Path, names: Sequence[str]) -> Path | None:
    """The first subfolder with one of these names, in any case, that holds classes.

    One that holds only images is a class itself, such as the vehicle, or an unlabelled test set.
    """
    folders = {folder.name.lower(): folder for folder in _subfolders(root)}
    found = (folders[name] for name in names if name in folders)
    return next((folder for folder in found if _is_labelled(folder)), None)


def class_folders(split: Path) -> dict[str, Path]:
    """The subfolders that hold images, by class name, sorted."""
    folders = {
        unicodedata.normalize("NFC", os.fsencode(folder.name).decode(errors="replace")): folder
        for folder in _subfolders(split)  # NFC, since macOS stores accents decomposed
        if _has_images(folder)
    }
    return dict(sorted(folders.items()))


def image_files(
    folder: PathLike, sort_at_most: int | None = None, _above: frozenset[str] = frozenset()
) -> Iterator[str]:
    """Every image below a folder, sorted. `sort_at_most` trades order for bounded memory."""
    real = os.path.realpath(folder)
    if real in _above:  # a link back to a parent
        return
    files, folders = [], []
    with os.scandir(folder) as entries:
        for entry in entries:
            if _is_junk(entry.name):
                continue
            if entry.is_dir():
                folders.append(entry.path)
            elif entry.name.lower().endswith(EXTENSIONS):
                files.append(entry.path)
            if len(files) == sort_at_most:
                yield from sorted(files)
                files = []
    yield from sorted(files)
    for subfolder in sorted(folders):
        yield from image_files(subfolder, sort_at_most, _above | {real})


def labelled_files(split: Path, indices: dict[str, int]) -> Iterator[tuple[str, list[str]]]:
    """Each class of a split with its files. A class that is not in `indices` is an error."""
    annotated = _annotated_files(split)
    folders = {} if annotated else class_folders(split)
    if unknown := [name for name in annotated or folders if name not in indices]:
        raise PROMError(
            f"{split} has classes that the model is not trained on: {listing(unknown)}. "
            f"Remove or rename them. {suggest(unknown[0], indices)}"
        )
    yield from annotated.items()
    yield from ((name, list(image_files(folder))) for name, folder in folders.items())


def held_out(name: str, count: int, share: float, seed: int) -> set[int]:
    """Which of a class's images go to validation. Between 0 and 1, each side gets some."""
    size = min(max(round(count * share), 1), count - 1) if 0 < share < 1 else int(count * share)
    return set(random.Random(f"{seed}/{name}").sample(range(count), size))


def readable_names(root: Path) -> dict[str, str]:
    """From ImageNet's `words.txt`, whose lines are a folder name, a tab and a list of synonyms."""
    return {
        row[0]: row[1].split(",")[0].strip() for row in _tab_separated(root / "words.txt") if row[1]
    }


def _annotated_files(split: Path) -> dict[str, list[str]]:
    """Tiny-ImageNet keeps its validation images in one folder, and their classes in a table."""
    files: dict[str, list[str]] = {}
    for name, label, *_ in _tab_separated(split / "val_annotations.txt"):
        if (path := split / "images" / name).exists():
            files.setdefault(label, []).append(str(path))
    return files


def _tab_separated(path: Path) -> list[list[str]]:
    lines = read_text(path).splitlines() if path.is_file() else []
    return [line.split("\t") for line in lines if "\t" in line]


def _has_images(folder: Path) -> bool:
    return any(image_files(folder, sort_at_most=1))


def _is_labelled(split: Path) -> bool:
    return any(_has_images(folder) for folder in _subfolders(split))


def _subfolders(folder: Path) -> list[Path]:
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    return [entry for entry in entries if not _is_junk(entry.name) and entry.is_dir()]


def _is_junk(name: str) -> bool:
    return name.startswith(".") or name.lower() in _JUNK
