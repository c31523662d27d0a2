"""Unlabelled images: those to learn from, and those set aside to measure agreement."""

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
from lightning_prom.training.data.folders import Samples, existing_folder
from lightning_prom.training.data.loading import ImageLoader, Images

FEWEST = 40
_MOST_SET_ASIDE = 256
_LEAST_AREA = 0.15  # of the photo, in a crop
_LEAST_PIXELS, _LEAST_AREA_IF_SMALL = 56 * 56, 0.6
_BATCH = 16


class Folders:
    """All photos below some folders, in a fixed random order.

    Attributes:
        fingerprint: Of the photos' names and their order. It stays the same if the folders move.
        survey_file: Where the teacher's guesses for them are kept between runs.
    """

    def __init__(
        self,
        folders: Sequence[PathLike],
        preprocessing: Preprocessing,
        survey_file: PathLike | None = None,
    ) -> None:
        roots = [existing_folder(folder) for folder in folders]
        found = [list(image_files(root)) for root in roots]
        if empty := [str(root) for root, paths in zip(roots, found, strict=True) if not paths]:
            raise PROMError(
                f"There are no photos in {listing(empty)}. Give a folder with JPEG, PNG or other "
                "picture files, at any depth."
            )
        paths = list(dict.fromkeys(os.path.realpath(p) for p in itertools.chain(*found)))
        _check_enough(len(paths))
        random.Random(0).shuffle(paths)
        aside = _how_many_aside(len(paths))
        self.name: str | None = listing(root.resolve().name for root in roots)
        names = b"/".join(os.fsencode(Path(path).name) for path in paths)
        self.fingerprint = hashlib.sha256(names).hexdigest()
        self.survey_file = None if survey_file is None else Path(survey_file).expanduser()
        self._aside = Samples((path, 0) for path in paths[:aside])
        self._rest = Samples((path, index) for index, path in enumerate(paths[aside:]))
        self._preprocessing = preprocessing
        self._reported: set[str] = set()

    def __len__(self) -> int:
        return len(self._rest)

    def set_aside(self) -> list[Tensor]:
        """Framed as the teacher expects them."""
        images = self._images(self._aside, self._preprocessing.framing(), training=False)
        loader = ImageLoader(images, _BATCH, collate_fn=images.collate)
        return [batch for batch, _ in loader if len(batch)]

    def whole(self, size: Size, indices: Sequence[int], workers: int) -> ImageLoader:
        """Batches of (small views of whole photos, their indices)."""
        images = self._images(self._rest, [v2.Resize(sides(size))], training=True)
        options: dict[str, Any] = {"collate_fn": images.collate, "num_workers": workers}
        return ImageLoader(images, 2 * _BATCH, sampler=indices, **options)

    def crops(
        self, size: Size, batch_size: int, weights: Tensor | None = None, workers: int = 0
    ) -> Iterable[Any]:
        """Random crops without end. Each photo is drawn in proportion to its weight."""
        crop = partial(_random_crop, sides(size), self._preprocessing.interpolation)
        images = self._images(self._rest, [crop, v2.RandomHorizontalFlip()], training=True)
        weights = torch.ones(len(self)) if weights is None else weights
        sampler = WeightedRandomSampler(weights, 4096 * batch_size)  # type: ignore[arg-type]
        options: dict[str, Any] = {"collate_fn": images.collate, "num_workers": workers}
        return _Endless(ImageLoader(images, batch_size, sampler=sampler, **options))

    def _images(self, samples: Samples, framing: list[Any], training: bool) -> Images:
        to_pixels = v2.Compose([*framing, self._preprocessing.pixels])
        return Images(samples, to_pixels, self._preprocessing, training, self._reported)


class Batches:
    """The images of a user's DataLoader, which has preprocessed them."""

    name = None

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

    def set_aside(self) -> list[Tensor]:
        return self._aside

    def crops(self, *_: Any, **__: Any) -> Iterable[Any]:
        return _Endless(self._rest, self._skipped)


_KEPT_OPTIONS = ("batch_size", "collate_fn", "num_workers", "pin_memory", "worker_init_fn")


def photos_of(
    images: Any, preprocessing: Preprocessing, survey_file: PathLike | None
) -> Folders | Batches:
    if isinstance(images, DataLoader):
        if survey_file is not None:
            raise PROMError("A DataLoader is not surveyed. Leave out survey, or give folders.")
        return Batches(images)
    folders = list(images) if isinstance(images, list | tuple) else [images]
    if not folders or not all(isinstance(folder, str | os.PathLike) for folder in folders):
        raise PROMError("images must be a folder, a list of folders or a DataLoader.")
    return Folders(folders, preprocessing, survey_file)


def first_images(batches: Iterable[Any], count: int) -> list[Tensor]:
    return list(_until(count, batches))


def images_in(batch: Any) -> Tensor:
    return next(parts_of(batch))[0]


class _Endless:
    def __init__(self, loader: Iterable[Any], skipped: int = 0) -> None:
        self._loader, self._skipped = loader, skipped

    def __iter__(self) -> Iterator[Tensor]:
        while True:
            batch = None
            for batch in itertools.islice(self._loader, self._skipped, None):
                yield images_in(batch)
            if batch is None:
                raise PROMError("The loader has run out. Give one that can be read many times.")


def _random_crop(size: tuple[int, int], interpolation: str, photo: Image) -> Image:
    """A small photo is cropped less, or nothing could be recognized in the crop."""
    least = min(_LEAST_PIXELS / (photo.width * photo.height), _LEAST_AREA_IF_SMALL)
    area, ratio = (max(least, _LEAST_AREA), 1), size[1] / size[0]
    shapes = (0.75 * ratio, ratio / 0.75)
    return v2.RandomResizedCrop(size, area, shapes, InterpolationMode(interpolation))(photo)


def _until(count: int, batches: Iterable[Any]) -> Iterator[Tensor]:
    for batch in batches:
        yield (images := images_in(batch).float())
        if (count := count - len(images)) <= 0:
            return


def _how_many_aside(count: int) -> int:
    return min(count // 5, _MOST_SET_ASIDE)


def _check_enough(count: int) -> None:
    if count < FEWEST:
        raise PROMError(
            f"There are only {count} photos. Distillation needs at least {FEWEST}, and does far "
            "better with many thousands. They need no labels."
        )
