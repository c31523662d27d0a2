"""ImageFolderDataModule."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.utils.data import RandomSampler
from torchvision.transforms import v2

from lightning_prom.errors import PROMError, check_number
from lightning_prom.files import PathLike, given_path
from lightning_prom.models.description import BY_POSITION, Description
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.data.class_order import class_order, description_in
from lightning_prom.training.data.columns import Columns
from lightning_prom.training.data.framing import Augmentation, Framing, with_channels
from lightning_prom.training.data.loading import (
    ImageLoader,
    Images,
    UnpaddedSampler,
    spare_cores,
    worker_options,
)
from lightning_prom.training.data.picture_stats import PictureStats
from lightning_prom.training.data.sidecars import readable_labels
from lightning_prom.training.data.splits import Split, Splits
from lightning_prom.training.data.transforms import OwnTransform, Transform

TEST_AS_VALIDATION = "the test images, which also served for validation"


class _Refusal:
    def __init__(self, error: PROMError) -> None:
        self._error = error

    def __iter__(self) -> Any:
        raise self._error


def _raising_late(hook: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Lightning patches DataLoader during these hooks, and an error would leave it broken."""

    @functools.wraps(hook)
    def guarded(data: LightningDataModule) -> Any:
        try:
            return hook(data)
        except PROMError as error:
            if data.trainer is None:
                raise
            return _Refusal(error)  # Lightning opens it straight away

    return guarded


class ImageFolderDataModule(LightningDataModule):
    """Reads `root/train/CLASS/…` with `val/` and `test/` beside it, or splits `root/CLASS/…`.

    It also reads a CSV file with a path and one or several labels for each photo.
    In a Trainer it follows what the network records: the order of its classes, its preprocessing
    and the images that it held out. An argument that is not None overrides the preprocessing.

    Args:
        root: The folder or the file. The validation split may be called val, valid, validation or
            test.
        image_size: The side of the square that the network sees, or (height, width). None is the
            network's own, or else 224.
        batch_size: Images per batch, on each device.
        augmentation: "crop" is random resized crops, and "shift" is shifts. "paper" and "light"
            add flips to those. "auto" is "shift" up to 128 px and "crop" above.
        num_workers: Decoding processes per device. None takes the spare cores, up to 8.
        val_fraction: The share of each class to hold out when there is no validation folder.
            None is 0.2, unless the network was trained on this folder.
        seed: Chooses those images. None is the network's own, or else 0.
        mean: Subtracted from the red, green and blue values, which run from 0 to 1. None is the
            network's own, or else ImageNet's.
        std: Divides them afterwards.
        crop_ratio: The share of each side that the centre crop keeps. None is the network's own,
            or else 0.875 with random resized crops and 1 without.
        interpolation: For resizing. None is the network's own, or else bilinear.
        channels: 3 for RGB, or 1 for greyscale. None is 1 if `mean` is one number or if
            `ImageClassifier`'s network takes one channel.
        value_range: The values that become black and white in pictures of more than 8 bits.
            None measures them on a sample of the training images.
        squash: Scale the whole picture to `image_size`, whatever its proportions. None does so if
            cropping would cut off more than 40% of a typical picture.
        train_transform: Your own, in the place of `augmentation`. It takes a PIL image. If it
            returns a picture, that is still framed and normalized. A float tensor is used as it is.
        val_transform: Likewise for all other images. The model then records no preprocessing.
        path_column: The table's column of photos. None goes by the usual names, and refuses a
            table that has two meanings. Without a header, the columns are "1", "2" and so on.
        label_column: Its column of labels, or a list with a column of 0 and 1 for each class.
        split_column: Its column of train, val and test, or one of 0 and 1 with a name such as
            is_valid. "none" says that it has no split.
        label_separator: What joins several labels in a cell, such as " ". "none" takes each cell
            for one label, just as it is written. None refuses a cell that has two meanings.
    """

    def __init__(
        self,
        root: PathLike,
        image_size: int | tuple[int, int] | None = None,
        batch_size: int = 32,
        *,
        augmentation: Augmentation = "auto",
        num_workers: int | None = None,
        val_fraction: float | None = None,
        seed: int | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        crop_ratio: float | None = None,
        interpolation: Literal["bilinear", "bicubic"] | None = None,
        channels: Literal[1, 3] | None = None,
        value_range: tuple[float, float] | None = None,
        squash: bool | None = None,
        train_transform: Transform | None = None,
        val_transform: Transform | None = None,
        path_column: str | None = None,
        label_column: str | list[str] | None = None,
        split_column: str | None = None,
        label_separator: str | None = None,
    ) -> None:
        super().__init__()
        check_number("batch_size", batch_size, least=1, whole=True)
        check_number("num_workers", num_workers or 0, least=0, whole=True)
        check_number("val_fraction", val_fraction or 0, least=0, most=1)
        if channels not in (None, 1, 3):
            raise PROMError(f"channels must be 3 for RGB or 1 for greyscale, not {channels!r}.")
        self._framing = Framing(
            augmentation, image_size, mean, std, crop_ratio, interpolation, value_range, squash
        )
        if train_transform and augmentation != "auto":
            raise PROMError("train_transform takes the place of augmentation. Give only one.")
        self._transforms = {"train_transform": train_transform, "val_transform": val_transform}
        for name, transform in self._transforms.items():
            if transform is not None and not callable(transform):
                raise PROMError(f"{name} must be callable. Put a list of steps into a Compose.")
        self.root = given_path(root)
        columns = Columns(path_column, label_column, split_column, label_separator)
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.channels = channels
        self.splits = Splits(self.root, columns, val_fraction, seed)
        self._own_labels = readable_labels(self.splits.layout.folder, self.splits.classes)
        self._prefers_grey = False
        self._reported: set[str] = set()
        self._stats: dict[Split, PictureStats] = {}
        self._trained: Description | None = None  # what it last gave to a training run
        self._waiting_stage: str | None = None  # set up, and perhaps not yet restored
        self.follow(Description())

    @property
    def preprocessing(self) -> Preprocessing:
        if self._known and self._is_binding:
            result = self._framing.over(self._known)
        else:
            split: Split = "train" if self.splits.samples("train") else "val"
            result = self._framing.fitted(self._known, self._stats_of(split))
        return with_channels(result, self.channels or (1 if self._prefers_grey else None))

    @property
    def num_classes(self) -> int:
        return len(self.classes)

    @property
    def class_counts(self) -> list[int]:
        """The number of training images that have each class."""
        return self.splits.samples("train").counts(self.num_classes)

    @property
    def has_validation(self) -> bool:
        return len(self.splits.samples("val")) > 0

    @property
    def validation_name(self) -> str | None:
        """For `measured_on`, where those images are not plainly for validation."""
        return TEST_AS_VALIDATION if self.splits.is_for_testing("val") else None

    def metadata(self) -> dict[str, Any]:
        """The fields of the Description of a network that is trained on this."""
        return {
            "classes": self.classes,
            "labels": self.labels,
            "preprocessing": None if self._transforms["val_transform"] else self.preprocessing,
            "data": self.splits.layout.name,
            "split": self.splits.record(),
        }

    def follow(self, description: Description, binding: bool = True) -> None:
        """Give a model the classes, the preprocessing and the split that it records.

        If the record is not `binding`, it is that of a starting point: the folder may have other
        classes, and its pictures may need another range of values or framing.
        """
        order = class_order(self.root, self.splits.classes, self._own_labels, description, binding)
        self.multilabel = self.splits.layout.multilabel or (
            binding and description.activation == "sigmoid"
        )
        if binding and self.multilabel and description.activation == "softmax":
            raise PROMError(
                f"{self.root} gives photos several labels, and the model chooses one class for "
                "each. Keep one label a photo, or fine-tune the model on this file."
            )
        self.classes, self.labels = order.classes, order.labels
        self._known, self._is_binding = description.preprocessing, binding
        self.splits.follow(self.classes, order.outputs, description, binding)

    def prefer_greyscale(self) -> None:
        """Yield one channel, unless `channels` says otherwise."""
        self._prefers_grey = True

    def setup(self, stage: str) -> None:
        self._waiting_stage = stage if self.trainer else None
        self._prefers_grey = False
        if stage == "fit":
            self.splits.check_trainable()
            if self.trainer:
                self.follow(self._recorded(self.trainer), binding=False)
            self.splits.samples("val")  # a class that is only there is an error

    def state_dict(self) -> dict[str, Any]:
        """With this, a checkpoint of any LightningModule keeps its classes and its split."""
        return self._trained.to_dict() if self._trained else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._waiting_stage = None
        self.follow(Description.from_dict(state_dict))

    @_raising_late
    def train_dataloader(self) -> ImageLoader:
        self._catch_up()
        if self.trainer:
            self._trained = Description(**self.metadata())
            if self.trainer.train_dataloader is None:  # and not again when loaders are reloaded
                rank_zero_info(self.splits.summary())
        samples = self.splits.samples("train")
        per_rank = math.ceil(len(samples) / self._ranks)
        # Batch norm cannot train on a last batch of one.
        lone_image = per_rank > self.batch_size and per_rank % self.batch_size == 1
        images = self._images("train", training=True)
        return self._loader(images, sampler=RandomSampler(images), drop_last=lone_image)

    @_raising_late
    def val_dataloader(self) -> Iterable[tuple[Tensor, Tensor]]:
        self._catch_up()
        is_needed = self.trainer and self.trainer.state.fn != "fit"
        return self.evaluation_loader("val") if is_needed or self.has_validation else []

    @_raising_late
    def test_dataloader(self) -> ImageLoader:
        self._catch_up()
        if self.splits.layout.val and self.splits.is_for_testing("val"):
            rank_zero_info(f"Testing on {TEST_AS_VALIDATION}: {self.splits.source('val')}.")
        return self.evaluation_loader("test")

    predict_dataloader = val_dataloader

    def evaluation_loader(self, split: Split) -> ImageLoader:
        """The images of any split, in order and without augmentation."""
        self.splits.check_scorable(split)
        images = self._images(split, training=False)
        if self.trainer and 1 < self._ranks <= len(images):
            share = UnpaddedSampler(images, self._ranks, self.trainer.global_rank)
            return self._loader(images, sampler=share)
        return self._loader(images)

    def _catch_up(self) -> None:
        """Lightning restores a checkpoint after `setup`, and before it asks for a loader."""
        stage, self._waiting_stage = self._waiting_stage, None
        if not (stage and self.trainer) or (stage == "fit" and not self.trainer.ckpt_path):
            return
        description = self._recorded(self.trainer)
        if stage == "fit":  # from a checkpoint without our state, as version 0.1.0 wrote them
            split = description.split or BY_POSITION
            self.follow(replace(description, split=split), binding=bool(description.classes))
        else:
            self.follow(description if description.classes else self._trained or description)

    def _recorded(self, trainer: Trainer) -> Description:
        found = description_in(trainer.lightning_module)
        return replace(found, split=found.split or self._trained.split) if self._trained else found

    @property
    def _ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    def _stats_of(self, split: Split) -> PictureStats:
        if split not in self._stats:
            self._stats[split] = PictureStats(self.splits.samples(split))
        return self._stats[split]

    def _images(self, split: Split, training: bool) -> Images:
        self._stats_of(split).check()
        samples, to_pixels = self.splits.samples(split), self._to_pixels(training)
        multi_hot = self.num_classes if self.multilabel else None
        return Images(samples, to_pixels, self.preprocessing, training, self._reported, multi_hot)

    def _to_pixels(self, training: bool) -> Transform:
        preprocessing, name = self.preprocessing, "train_transform" if training else "val_transform"
        if transform := self._transforms[name]:
            own = OwnTransform(transform, name, preprocessing)
            if not all(self._transforms.values()):
                own.check_normalization()
            return own
        steps = self._framing.training_steps(preprocessing) if training else preprocessing.framing()
        return v2.Compose([*steps, preprocessing.pixels])

    def _loader(self, images: Images, **options: Any) -> ImageLoader:
        return ImageLoader(
            images,
            batch_size=self.batch_size,
            collate_fn=images.collate,
            pin_memory=torch.cuda.is_available(),
            **worker_options(self._workers()),
            **options,
        )

    def _workers(self) -> int:
        if self.num_workers is not None:
            return self.num_workers
        if self.trainer is None:
            return spare_cores(processes=1, on_cpu=not torch.cuda.is_available())
        on_cpu = self.trainer.strategy.root_device.type == "cpu"
        return spare_cores(self.trainer.num_devices, on_cpu)
