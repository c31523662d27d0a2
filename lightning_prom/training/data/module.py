"""ImageFolderDataModule."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import fmean
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

from lightning_prom.errors import PROMError, check_choice, check_number
from lightning_prom.files import PathLike
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.preprocessing import IMAGENET_MEAN, IMAGENET_STD, checked_size, sides
from lightning_prom.training.data import folders
from lightning_prom.training.data.folders import Samples
from lightning_prom.training.data.loading import ImageLoader, Images, UnpaddedSampler, spare_cores
from lightning_prom.training.data.splits import Split, Splits
from lightning_prom.training.data.survey import Survey
from lightning_prom.training.data.tables import readable_labels

Augmentation = Literal["auto", "paper", "light", "shift", "none"]

_SMALL_IMAGE = 128 * 128


class ImageFolderDataModule(LightningDataModule):
    """Reads `root/train/CLASS/…` with `val/` and `test/` beside it, or splits `root/CLASS/…`.

    Args:
        root: The folder. Its validation split may be called val, valid, validation or test.
        image_size: The side of the square that the network sees, or (height, width).
        batch_size: Images per batch, on each device.
        augmentation: "paper" is random resized crops and flips, "light" is shifts and flips, and
            "shift" leaves out the flips. "auto" is "light" up to 128 px and "paper" above.
        num_workers: Decoding processes per device. None takes the spare cores, up to 8.
        val_fraction: The share of each class to hold out when there is no validation folder.
        seed: Chooses those images.
        mean: Subtracted from the red, green and blue values, which run from 0 to 1.
        std: Divides them afterwards.
        crop_ratio: The share of each side that the centre crop keeps. None is 0.875 with the
            "paper" augmentation, and 1 with the others.
        interpolation: For resizing.
        channels: 3 for RGB, or 1 for greyscale. None is 1 if `mean` is one number or if
            `ImageClassifier`'s network takes one channel.
        value_range: The values that become black and white in pictures of more than 8 bits.
            None measures them on a sample of the training images.
    """

    def __init__(
        self,
        root: PathLike,
        image_size: int | tuple[int, int] = 224,
        batch_size: int = 32,
        *,
        augmentation: Augmentation = "auto",
        num_workers: int | None = None,
        val_fraction: float = 0.2,
        seed: int = 0,
        mean: Sequence[float] = IMAGENET_MEAN,
        std: Sequence[float] = IMAGENET_STD,
        crop_ratio: float | None = None,
        interpolation: Literal["bilinear", "bicubic"] = "bilinear",
        channels: Literal[1, 3] | None = None,
        value_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        check_choice("augmentation", augmentation, get_args(Augmentation))
        check_number("batch_size", batch_size, least=1, whole=True)
        check_number("num_workers", num_workers or 0, least=0, whole=True)
        check_number("val_fraction", val_fraction, least=0, most=1)
        if channels not in (None, 1, 3):
            raise PROMError(f"channels must be 3 for RGB or 1 for greyscale, not {channels!r}.")
        height, width = sides(checked_size("image_size", image_size))
        if augmentation == "auto":
            augmentation = "light" if height * width <= _SMALL_IMAGE else "paper"
        if crop_ratio is None:
            crop_ratio = 224 / 256 if augmentation == "paper" else 1
        check_number("crop_ratio", crop_ratio, least=0.1, most=2)
        resize = (round(height / crop_ratio), round(width / crop_ratio))

        self.root = folders.existing_folder(root)
        self.batch_size = batch_size
        self.augmentation = augmentation
        self.num_workers = num_workers
        self.val_fraction = val_fraction
        self.seed = seed
        self.channels = channels
        self._settings = Preprocessing(image_size, resize, mean, std, interpolation, value_range)
        self._reported: set[str] = set()
        self._checked = False

        self.splits = Splits(self.root, val_fraction, seed)
        self.classes = self.splits.classes
        self.labels = readable_labels(self.root, self.classes)

    @cached_property
    def preprocessing(self) -> Preprocessing:
        """Assign a trained model's own, to evaluate that model."""
        settings = _with_channels(self._settings, self.channels)
        return replace(settings, value_range=settings.value_range or self._survey.value_range())

    @property
    def num_classes(self) -> int:
        return len(self.classes)

    @property
    def has_validation(self) -> bool:
        return len(self.splits.samples("val")) > 0

    def follow(self, classes: Sequence[str], labels: Sequence[str]) -> None:
        """Number the classes as a trained model does. A folder may bear either of their names."""
        self.classes, self.labels = list(classes), list(labels)
        self.splits.renumber({n: i for names in (labels, classes) for i, n in enumerate(names)})

    def prefer_greyscale(self) -> None:
        """Yield one channel, unless `channels` says otherwise."""
        self.preprocessing = _with_channels(self.preprocessing, self.channels or 1)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.splits.check_trainable()
        if not self.splits.samples("test" if stage == "test" else "val") and stage != "fit":
            raise PROMError(f"{self.root} has no validation images. Add val/CLASS/ folders.")

    def train_dataloader(self) -> ImageLoader:
        samples = self.splits.samples("train")
        per_rank = math.ceil(len(samples) / self._ranks)
        # Batch norm cannot train on a last batch of one.
        lone_image = per_rank > self.batch_size and per_rank % self.batch_size == 1
        return self._loader(samples, training=True, shuffle=True, drop_last=lone_image)

    def val_dataloader(self) -> Iterable[tuple[Tensor, Tensor]]:
        return self.evaluation_loader("val") if self.has_validation else []

    def test_dataloader(self) -> ImageLoader:
        if self.splits.source("test") == self.splits.source("val"):
            rank_zero_info(f"Testing on the validation images: {self.splits.source('val')}.")
        return self.evaluation_loader("test")

    predict_dataloader = val_dataloader

    def evaluation_loader(self, split: Split) -> ImageLoader:
        """The images of any split, in order and without augmentation."""
        return self._loader(self.splits.samples(split), training=False)

    @property
    def _ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.splits.samples("train") or self.splits.samples("val"))

    def _loader(self, samples: Samples, training: bool, **options: Any) -> ImageLoader:
        if not self._checked and (self.trainer is None or self.trainer.is_global_zero):
            self._checked = True
            (self._survey if training else Survey(samples)).warn_of_losses(self.preprocessing)
        steps = self._augmentations() if training else self.preprocessing.framing()
        images = Images(
            samples,
            v2.Compose([*steps, self.preprocessing.pixels]),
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
            num_workers=self._workers(),
            pin_memory=torch.cuda.is_available(),
            **options,
        )

    def _augmentations(self) -> list[Callable[[Any], Any]]:
        _, height, width = self.preprocessing.input_size
        if self.augmentation == "paper":
            crop = v2.RandomResizedCrop(
                (height, width),
                ratio=(3 / 4 * width / height, 4 / 3 * width / height),
                interpolation=InterpolationMode(self.preprocessing.interpolation),
            )
            return [crop, v2.RandomHorizontalFlip()]
        steps = self.preprocessing.framing()
        if self.augmentation != "none":
            shift = (width // 8, height // 8)
            steps.append(v2.RandomCrop((height, width), shift, padding_mode="reflect"))
        if self.augmentation == "light":
            steps.append(v2.RandomHorizontalFlip())
        return steps

    def _workers(self) -> int:
        if self.num_workers is not None:
            return self.num_workers
        if self.trainer is None:
            return spare_cores(processes=1, on_cpu=not torch.cuda.is_available())
        on_cpu = self.trainer.strategy.root_device.type == "cpu"
        return spare_cores(self.trainer.num_devices, on_cpu)


def _with_channels(preprocessing: Preprocessing, channels: int | None) -> Preprocessing:
    mean, std = preprocessing.mean, preprocessing.std
    if channels is None or channels == len(mean):
        return preprocessing
    return replace(preprocessing, mean=[fmean(mean)] * channels, std=[fmean(std)] * channels)
