"""The images: those to learn from, and those set aside to measure agreement."""

import contextlib
import hashlib
import itertools
import os
import random
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset, WeightedRandomSampler
from torchvision.transforms import InterpolationMode, v2

from lightning_prom.errors import PROMError, listing
from lightning_prom.files import PathLike
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.folders import image_files
from lightning_prom.runtime.preprocessing import Size, sides
from lightning_prom.training.batches import parts_of
from lightning_prom.training.data.folders import existing_folder
from lightning_prom.training.data.identity import UNREADABLE, content_id
from lightning_prom.training.data.inventory import inventory
from lightning_prom.training.data.loading import ImageLoader, Images, worker_options
from lightning_prom.training.data.samples import Samples
from lightning_prom.training.distillation import gpu_cache
from lightning_prom.training.distillation.losses import NO_LABEL

FEWEST = 40
_MOST_SET_ASIDE = 256
_LEAST_AREA, _LEAST_AREA_AT_FULL_SIZE = 0.15, 0.35  # of the photo, in a crop
_LEAST_PIXELS, _LEAST_AREA_IF_SMALL = 56 * 56, 0.6
_BATCH = 16


class Folders:
    """All photos below some folders, in a fixed random order.

    Attributes:
        labels: Of those to learn from. A photo has one if its folder has a class's name.
        inventory: Every photo's size by its name. It stays the same if the folders move.
    """

    def __init__(
        self,
        folders: Sequence[PathLike],
        preprocessing: Preprocessing,
        classes: Sequence[str] = (),
        split: str = "content",
    ) -> None:
        """`split` names the rule that sets photos aside. A resumed run keeps its own."""
        roots = [existing_folder(folder) for folder in folders]
        found = [list(image_files(root)) for root in roots]
        if empty := [str(root) for root, paths in zip(roots, found, strict=True) if not paths]:
            raise PROMError(
                f"There are no photos in {listing(empty)}. Give a folder with JPEG, PNG or other "
                "picture files, at any depth."
            )
        paths = list({os.path.realpath(p): p for p in itertools.chain(*found)}.values())
        _check_enough(len(paths))
        random.Random(0).shuffle(paths)
        aside, rest = _SPLITS[split](paths)
        numbers = {name: number for number, name in enumerate(classes)}
        self.labels, self._aside_labels = (
            torch.tensor([numbers.get(Path(path).parent.name, NO_LABEL) for path in side])
            for side in (rest, aside)
        )
        self.name: str | None = listing(root.resolve().name for root in roots)
        self.inventory = [*map(inventory, found, roots)]
        self._aside = Samples((path, index) for index, path in enumerate(aside))
        self._rest = Samples((path, index) for index, path in enumerate(rest))
        self._preprocessing = preprocessing
        self._reported: set[str] = set()
        self._cache: gpu_cache.GPUCache | None = None

    def __len__(self) -> int:
        return len(self._rest)

    def set_aside(self) -> list[tuple[Tensor, Tensor]]:
        """Framed as the teacher expects them, with their labels."""
        images = self._images(self._aside, self._preprocessing.framing(), training=False)
        loader = ImageLoader(images, _BATCH, collate_fn=images.collate)
        return [(batch, self._aside_labels[indices]) for batch, indices in loader if len(batch)]

    def unlabelled(self, size: Size) -> Iterator[Tensor]:
        """One pass over the photos to learn from that have no label."""
        indices = (self.labels == NO_LABEL).nonzero().flatten().tolist()
        return (images for images, _ in self.whole(size, indices, workers=0) if len(images))

    def whole(self, size: Size, indices: Sequence[int], workers: int) -> ImageLoader:
        """Batches of (views of whole photos, their indices)."""
        return self._loader([v2.Resize(sides(size))], 2 * _BATCH, indices, workers)

    def hold_on(self, device: torch.device, workers: int) -> None:
        """Decode all photos once and keep them on a GPU, if it has room."""
        steps = self._preprocessing
        if self._cache is None and gpu_cache.fit_on(device, len(self), steps.input_size):
            batches = self._loader(steps.framing(), 8 * _BATCH, range(len(self)), workers)
            self._cache = gpu_cache.GPUCache(batches, self.labels, device)

    def crops(
        self, size: Size, batch_size: int, weights: Tensor | None = None, workers: int = 0
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Random crops with their labels, without end. Each photo is drawn by its weight."""
        weights = torch.ones(len(self)) if weights is None else weights
        is_full_size = sides(size) >= sides(self._preprocessing.image_size)
        least = _LEAST_AREA_AT_FULL_SIZE if is_full_size else _LEAST_AREA
        if self._cache:
            return self._cache.crops(size, batch_size, weights, least)
        crop = partial(_random_crop, sides(size), least, self._preprocessing.interpolation)
        sampler = WeightedRandomSampler(weights, 4096 * batch_size)  # type: ignore[arg-type]
        loader = self._loader([crop, v2.RandomHorizontalFlip()], batch_size, sampler, workers)
        return ((images, self.labels[indices]) for images, indices in _endless(loader))

    def _loader(
        self, framing: list[Any], batch_size: int, sampler: Iterable[int], workers: int
    ) -> ImageLoader:
        images = self._images(self._rest, framing, training=True)
        options = {"collate_fn": images.collate, **worker_options(workers)}
        return ImageLoader(images, batch_size, sampler=sampler, **options)

    def _images(self, samples: Samples, framing: list[Any], training: bool) -> Images:
        to_pixels = v2.Compose([*framing, self._preprocessing.pixels])
        return Images(samples, to_pixels, self._preprocessing, training, self._reported)


class Batches:
    """The images of a user's DataLoader, which has preprocessed them."""

    name = None
    labels = torch.empty(0, dtype=torch.long)  # nothing says that the loader's are the teacher's
    inventory: Sequence[dict[str, int]] = ()

    def __init__(self, loader: DataLoader[Any]) -> None:
        data: Any = loader.dataset
        self._skipped = 0
        if isinstance(data, IterableDataset) or loader.batch_size is None:
            self._rest = loader  # it cannot be split, so every pass skips its first batches
            first = list(_until(5 * _MOST_SET_ASIDE, loader))
            _check_enough(count := sum(map(len, first)))
            self._aside = list(_until(_how_many_aside(count), first))
            self._skipped = len(self._aside)
            if self._skipped == len(first):
                raise PROMError("The loader gives one batch, which leaves none to set aside.")
            return
        _check_enough(len(data))
        order = random.Random(0).sample(range(len(data)), len(data))
        aside = _how_many_aside(len(data))
        options = {key: getattr(loader, key) for key in _KEPT_OPTIONS}
        self._aside = list(_until(aside, DataLoader(Subset(data, order[:aside]), **options)))
        whole = len(data) - aside >= loader.batch_size
        rest = Subset(data, order[aside:])
        self._rest = DataLoader(rest, shuffle=True, drop_last=whole, **options)

    def set_aside(self) -> list[tuple[Tensor, Tensor]]:
        return [*map(_without_labels, self._aside)]

    def unlabelled(self, size: Size) -> Iterator[Tensor]:
        return (images_in(batch).float().cpu() for batch in self._rest)

    def crops(self, *_: Any, **__: Any) -> Iterator[tuple[Tensor, Tensor]]:
        return map(_without_labels, map(images_in, _endless(self._rest, self._skipped)))


_KEPT_OPTIONS = ("batch_size", "collate_fn", "num_workers", "pin_memory", "worker_init_fn")


def folders_in(images: object) -> list[Path]:
    folders: list[Any] = list(images) if isinstance(images, list | tuple) else [images]
    if not folders or not all(isinstance(folder, str | os.PathLike) for folder in folders):
        raise PROMError("images must be a folder, a list of folders or a DataLoader.")
    return [existing_folder(folder) for folder in folders]


def first_images(batches: Iterable[Any], count: int) -> list[Tensor]:
    return list(_until(count, batches))


def images_in(batch: Any) -> Tensor:
    return next(parts_of(batch))[0]


def _without_labels(images: Tensor) -> tuple[Tensor, Tensor]:
    return images, torch.full((len(images),), NO_LABEL)


def _endless(loader: Iterable[Any], skipped: int = 0) -> Iterator[Any]:
    while True:
        batch = None
        for batch in itertools.islice(loader, skipped, None):
            yield batch
        if batch is None:
            raise PROMError("The loader has run out. Give one that can be read many times.")


def _random_crop(
    size: tuple[int, int], least_area: float, interpolation: str, photo: Image
) -> Image:
    """A small photo is cropped less, or nothing could be recognized in the crop."""
    least = min(_LEAST_PIXELS / (photo.width * photo.height), _LEAST_AREA_IF_SMALL)
    area, ratio = (max(least, least_area), 1), size[1] / size[0]
    shapes = (0.75 * ratio, ratio / 0.75)
    return v2.RandomResizedCrop(size, area, shapes, InterpolationMode(interpolation))(photo)


def _until(count: int, batches: Iterable[Any]) -> Iterator[Tensor]:
    """On the CPU, where a student is prepared and finished."""
    for batch in batches:
        yield (images := images_in(batch).float().cpu())
        if (count := count - len(images)) <= 0:
            return


def _by_content(paths: list[str]) -> tuple[list[str], list[str]]:
    """Adding, renaming or copying photos never sets aside one that was trained on."""
    ids = {path: content_id(path) for path in paths}
    distinct = {key: path for path, key in ids.items() if key != UNREADABLE}
    _check_enough(len(distinct) + [*ids.values()].count(UNREADABLE))  # the loader names those
    lowest = sorted(distinct)[: min(_MOST_SET_ASIDE, len(distinct) // 2)]
    aside = {key for key in lowest if key < 2**64 // 5} or set(lowest[:1])
    return [distinct[key] for key in sorted(aside)], [
        path for path in paths if ids[path] not in aside
    ]


def _by_name(paths: list[str]) -> tuple[list[str], list[str]]:
    ranked = sorted((hashlib.sha256(_short_name(path)).digest(), path) for path in paths)
    fifth = [path for digest, path in ranked[:_MOST_SET_ASIDE] if digest[0] < 256 / 5]
    aside = fifth[: len(paths) // 2] or [ranked[0][1]]
    return aside, [*itertools.filterfalse(set(aside).__contains__, paths)]


def _by_position(paths: list[str]) -> tuple[list[str], list[str]]:
    count = _how_many_aside(len(paths))
    return paths[:count], paths[count:]


# Each gives the photos to set aside and those to learn from. Stored runs have the last two.
_SPLITS = {"content": _by_content, "name": _by_name, "position": _by_position}


def _short_name(path: str) -> bytes:
    """With the file's size, since folders often number their photos alike."""
    with contextlib.suppress(OSError):  # a dangling link, which the loader names
        return b"%d %s" % (Path(path).stat().st_size, os.fsencode(Path(path).name))
    return b""


def _how_many_aside(count: int) -> int:
    return min(count // 5, _MOST_SET_ASIDE)


def _check_enough(count: int) -> None:
    if count < FEWEST:
        raise PROMError(
            f"There are only {count} different photos. Distillation needs at least {FEWEST}, and "
            "does far better with many thousands. They need no labels."
        )
