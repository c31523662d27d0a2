"""Collect a recipe's photos from git repositories, without those that resemble a test photo."""

import contextlib
import csv
import io
import re
import shutil
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import filelock
from PIL import Image

from lightning_prom.errors import PROMError
from lightning_prom.files import read_text
from lightning_prom.runtime.images import EXTENSIONS
from zoo.cli.build_zoo.perceptual_hash import NearDuplicates
from zoo.cli.build_zoo.recipe import Collection, Recipe, Source, TestSet
from zoo.cli.recording import refuse_changes
from zoo.cli.terminal import say
from zoo.manifest import read_json, write_json

_IMAGENET_VALIDATION = "ILSVRC2012_val"

Labelled = list[tuple[Path, int]]


def collect(recipe: Recipe, root: Path) -> tuple[list[Path], Labelled]:
    """The folders to train on, and the test photos. What `root` holds already is kept."""
    root.mkdir(parents=True, exist_ok=True)
    clones, tests, without = root / "clones", [], {}
    with filelock.FileLock(root / ".lock"):  # builds that run side by side share the photos
        if test_set := recipe.test_photos:
            without = {"test_photos": _place(test_set)}
            _fill_once(root / "test", _place(test_set), partial(_copy_tests, test_set, clones))
            tests = _read_list(root / "test" / PurePosixPath(test_set.list).name)
        for name, collection in recipe.photos.items():
            fill = partial(_copy_collection, collection, clones, tests)
            _fill_once(root / name, _place(collection) | without, fill)
    return [root / name for name in recipe.photos], tests


def _place(source: Source) -> dict[str, Any]:
    """What decides which photos a source gives. A commit is the same in any copy of its repo."""
    return {k: v for k, v in asdict(source).items() if k in ("commit", "folders", "list")}


def _fill_once(folder: Path, settings: dict[str, Any], fill: Callable[[Path], None]) -> None:
    record = folder.with_name(f"{folder.name}.json")
    if folder.exists():
        remedy = "remove that folder to collect it anew, or choose another --downloads"
        refuse_changes(folder, dict.fromkeys(settings) | read_json(record), settings, remedy)
        return
    with _draft_of(folder) as draft:
        fill(draft)
        write_json(record, settings)


@contextlib.contextmanager
def _draft_of(folder: Path) -> Iterator[Path]:
    """An empty folder that gets its name only once it is whole."""
    draft = folder.with_name(f".{folder.name}.part")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    yield draft
    draft.rename(folder)


def _copy_tests(test_set: TestSet, clones: Path, target: Path) -> None:
    listing = PurePosixPath(test_set.list)
    for name, content in _files(test_set, "/".join(listing.parent.parts), clones):
        _write(target / name, content)
    _read_list(target / listing.name)


def _copy_collection(collection: Collection, clones: Path, tests: Labelled, target: Path) -> None:
    say(f"Collecting {collection.description}.")
    duplicates, kept, dropped = NearDuplicates(path for path, _ in tests), 0, 0
    for folder in collection.folders:
        for name, content in _files(collection, folder, clones):
            if not name.lower().endswith(EXTENSIONS):
                continue
            if _IMAGENET_VALIDATION in name or not _is_fit(content, duplicates):
                dropped += 1
            elif (target / name).exists():
                raise PROMError(
                    f"Two folders of {collection.repo} hold {name}. Make them two collections."
                )
            else:
                _write(target / name, content)
                kept += 1
    if not kept:
        raise PROMError(f"{collection.repo} has no photos to train on. Check its folders.")
    say(f"Kept {kept:,} photos. Left out {dropped:,} that are unreadable or like a test photo.")


def _is_fit(content: bytes, duplicates: NearDuplicates) -> bool:
    try:
        return Image.open(io.BytesIO(content)) not in duplicates
    except (OSError, Image.DecompressionBombError):
        return False


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _read_list(path: Path) -> Labelled:
    rows = list(filter(None, csv.reader(read_text(path).splitlines())))
    for row in rows or [[]]:
        if len(row) != 2 or not row[1].strip().isdecimal() or not (path.parent / row[0]).is_file():
            raise PROMError(
                f"{path.name} has the line '{','.join(row)}'. Each line must have the path of a "
                "test photo, a comma, and the number of its class."
            )
    return [(path.parent / name, int(label)) for name, label in rows]


def _files(source: Source, folder: str, clones: Path) -> Iterator[tuple[str, bytes]]:
    """Each file below that folder of the commit, with its path from there."""
    clone = _clone(source.repo, clones)
    command = ["git", "-C", str(clone), "archive", f"{source.commit}:{folder}"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as git,
        contextlib.suppress(tarfile.ReadError),  # git has failed, as its status will show
        tarfile.open(fileobj=git.stdout, mode="r|") as archive,
    ):
        for member in archive:
            if member.isfile() and (file := archive.extractfile(member)):
                yield member.name, file.read()
        git.communicate()  # the padding after the last file
    if git.returncode:
        raise PROMError(
            f"Cannot read the folder '{folder}' of commit {source.commit} in {clone}. Check both "
            "in the recipe, or remove that clone to fetch it anew."
        )


def _clone(repo: str, clones: Path) -> Path:
    clone = clones.joinpath(*re.findall(r"\w[\w.-]*", repo)[-2:])  # OWNER/NAME
    if not clone.exists():
        if not shutil.which("git"):
            raise PROMError("Collecting photos needs git. Install it, or give --data PHOTOS.")
        with _draft_of(clone) as draft:
            if subprocess.call(["git", "clone", "--bare", "--", repo, str(draft)]):
                raise PROMError(f"Cannot clone {repo}. Check its address and the connection.")
    return clone
