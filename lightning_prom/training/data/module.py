"""ImageFolderDataModule."""

import math
import multiprocessing
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

from lightning_prom.errors import PROMError, check_choice, check_number
from lightning_prom.files import PathLike
from lightning_prom.models.preprocessing import IMAGENET_MEAN, IMAGENET_STD, Preprocessing
from lightning_prom.training.data import folders
from lightning_prom.training.data.folders import Samples
from lightning_prom.training.data.loading import ImageLoader, Images, UnpaddedSampler

Augmentation = Literal["auto", "paper", "light", "shift", "none"]

_SMALL_IMAGE = 128


class ImageFolderDataModule(LightningDataModule):
    """Reads `root/train/CLASS/…` and `root/val/CLASS/…`, or splits `root/CLASS/…` itself.

    Args:
        root: The folder. Its validation split may be called val, valid, validation or test.
        image_size: The side of the square that the network sees.
        batch_size: Images per batch, on each device.
        augmentation: "paper" is random resized crops and flips, "light" is shifts and flips, and
            "shift" leaves out the flips. "auto" is "light" up to 128 px and "paper" above.
        num_workers: Decoding processes per device. None takes the spare cores, up to 8.
        val_fraction: The share of each class to hold out when there is no validation folder.
        seed: Chooses those images.
        mean: Subtracted from the red, green and blue values, which run from 0 to 1.
        std: Divides them afterwards.
    """

    def __init__(
        self,
        root: PathLike,
        image_size: int = 224,
        batch_size: int = 32,
        *,
        augmentation: Augmentation = "auto",
        num_workers: int | None = None,
        val_fraction: float = 0.2,
        seed: int = 0,
        mean: Sequence[float] = IMAGENET_MEAN,
        std: Sequence[float] = IMAGENET_STD,
    ) -> None:
        super().__init__()
        check_choice("augmentation", augmentation, get_args(Augmentation))
        check_number("image_size", image_size, least=1, whole=True)
        check_number("batch_size", batch_size, least=1, whole=True)
        check_number("num_workers", num_workers or 0, least=0, whole=True)
        check_number("val_fraction", val_fraction, least=0, most=1)
        if augmentation == "auto":
            augmentation = "light" if image_size <= _SMALL_IMAGE else "paper"
        resize = round(image_size * 256 / 224) if augmentation == "paper" else image_size

        self.root = folders.existing_folder(root)
        self.preprocessing = Preprocessing(image_size, resize, mean, std)
        self.batch_size = batch_size
        self.augmentation = augmentation
        self.num_workers = num_workers
        self.val_fraction = val_fraction
        self.seed = seed
        self._reported: set[str] = set()

        self._train_folder = folders.find_split(self.root, folders.TRAIN_NAMES)
        self._val_folder = folders.find_split(self.root, folders.VAL_NAMES)
        self.classes = list(folders.class_folders(self._class_root))
        if not self.classes:
            raise PROMError(
                f"{self.root} has no class folders with images. "
                "Lay it out as train/CLASS/photo.jpg, or as CLASS/photo.jpg."
            )
        names = folders.readable_names(self.root)
        self.labels = [names.get(name, name) for name in self.classes]
        self._indices = {name: index for index, name in enumerate(self.classes)}

    @property
    def num_classes(self) -> int:
        return len(self.classes)

    @property
    def has_validation(self) -> bool:
        return len(self._val_samples) > 0

    def follow(self, classes: Sequence[str], labels: Sequence[str]) -> None:
        """Number the classes as a trained model does. A folder may bear either of their names."""
        self.classes, self.labels = list(classes), list(labels)
        self._indices = {name: i for names in (labels, classes) for i, name in enumerate(names)}

    def setup(self, stage: str) -> None:
        if stage == "fit" and self._val_folder and not self._train_folder:
            raise PROMError(f"{self.root} has {self._val_folder.name}/ but no train/. Add it.")
        if stage == "fit" and self.num_classes < 2:
            raise PROMError(f"{self.root} has one class, '{self.classes[0]}'. Training needs two.")
        if not self.has_validation and stage != "fit":
            raise PROMError(f"{self.root} has no validation images. Add val/CLASS/ folders.")

    def train_dataloader(self) -> ImageLoader:
        samples = self._split[0]
        per_rank = math.ceil(len(samples) / self._ranks)
        # Batch norm cannot train on a last batch of one.
        lone_image = per_rank > self.batch_size and per_rank % self.batch_size == 1
        return self._loader(samples, training=True, shuffle=True, drop_last=lone_image)

    def val_dataloader(self) -> Iterable[tuple[Tensor, Tensor]]:
        return self._loader(self._val_samples, training=False) if self.has_validation else []

    test_dataloader = predict_dataloader = val_dataloader

    @property
    def _class_root(self) -> Path:
        return self._train_folder or self._val_folder or self.root

    @property
    def _ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @cached_property
    def _val_samples(self) -> Samples:
        if self._val_folder is None:
            return self._split[1]
        classes = folders.labelled_files(self._val_folder, self._indices)
        return Samples((path, self._indices[name]) for name, paths in classes for path in paths)

    @cached_property
    def _split(self) -> tuple[Samples, Samples]:
        share = 0 if self._val_folder else self.val_fraction
        train, val = Samples(), Samples()
        for name, paths in folders.labelled_files(self._class_root, self._indices):
            chosen = folders.held_out(name, len(paths), share, self.seed)
            for index, path in enumerate(paths):
                (val if index in chosen else train).append(path, self._indices[name])
        if 0 < share < 1:
            rank_zero_info(
                f"{self.root} has no validation folder, so {len(val)} of its "
                f"{len(train) + len(val)} images are held out (per class, with seed {self.seed})."
            )
        return train, val

    def _loader(self, samples: Samples, training: bool, **options: Any) -> ImageLoader:
        steps = self._augmentations() if training else self.preprocessing.framing()
        images = Images(
            samples,
            v2.Compose([*steps, v2.PILToTensor()]),
            self.preprocessing,
            training,
            self._reported,
        )
        if not training and self.trainer and 1 < self._ranks <= len(images):
            options["sampler"] = UnpaddedSampler(images, self._ranks, self.trainer.global_rank)
        return ImageLoader(
            images,
            batch_size=self.batch_size,
            collate_fn=images.collate,
            num_workers=self._spare_cores() if self.num_workers is None else self.num_workers,
            pin_memory=torch.cuda.is_available(),
            **options,
        )

    def _augmentations(self) -> list[v2.Transform]:
        size = self.preprocessing.image_size
        if self.augmentation == "paper":
            mode = InterpolationMode(self.preprocessing.interpolation)
            return [v2.RandomResizedCrop(size, interpolation=mode), v2.RandomHorizontalFlip()]
        steps = self.preprocessing.framing()
        if self.augmentation != "none":
            steps.append(v2.RandomCrop(size, padding=size // 8, padding_mode="reflect"))
        if self.augmentation == "light":
            steps.append(v2.RandomHorizontalFlip())
        return steps

    def _spare_cores(self) -> int:
        """0 on a small machine, or where workers start slowly and need a __main__ guard."""
        default = multiprocessing.get_all_start_methods()[0]
        forks = (multiprocessing.get_start_method(allow_none=True) or default) == "fork"
        if not (forks and hasattr(os, "sched_getaffinity")):
            return 0
        cores = len(os.sched_getaffinity(0)) // (self.trainer.num_devices if self.trainer else 1)
        return min(cores - 1, 8) if cores > 2 else 0
