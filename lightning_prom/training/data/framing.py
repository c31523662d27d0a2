"""How pictures become a network's input, in evaluation and in training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Literal, get_args

from torchvision.transforms import InterpolationMode, v2

from lightning_prom.errors import check_choice, check_number
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import ValueRange
from lightning_prom.runtime.preprocessing import Size, checked_size, sides
from lightning_prom.training.data.picture_stats import PictureStats

Augmentation = Literal["auto", "paper", "crop", "light", "shift", "none"]

_SMALL_IMAGE = 128 * 128
_LEAST_KEPT = 0.6  # of a typical picture's length: a square keeps 0.67 of 3:2 and 0.56 of 16:9
_CROPPING, _MIRRORING = ("paper", "crop"), ("paper", "light")


@dataclass(frozen=True)
class Framing:
    """The settings that the user gave. None leaves one to the model, or else to the pictures."""

    augmentation: Augmentation
    image_size: Size | None
    mean: Sequence[float] | None
    std: Sequence[float] | None
    crop_ratio: float | None
    interpolation: str | None
    value_range: ValueRange | None
    squash: bool | None

    def __post_init__(self) -> None:
        check_choice("augmentation", self.augmentation, get_args(Augmentation))
        if self.crop_ratio is not None:
            check_number("crop_ratio", self.crop_ratio, least=0.1, most=2)
        self.over(None)  # checks the rest

    def over(self, known: Preprocessing | None) -> Preprocessing:
        """A model's own preprocessing, or ImageNet's, with the settings that were given."""
        base = known or Preprocessing()
        size = base.image_size if self.image_size is None else self.image_size
        size = checked_size("image_size", size)
        usual = base.crop_ratio if known or self._chosen(size) in _CROPPING else 1
        resize: Any = tuple(round(side / (self.crop_ratio or usual)) for side in sides(size))
        if known and size == known.image_size and self.crop_ratio is None:
            resize = known.resize
        names = ("mean", "std", "interpolation", "value_range", "squash")
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return replace(base, image_size=size, resize=resize, **given)

    def fitted(self, known: Preprocessing | None, stats: PictureStats) -> Preprocessing:
        """As `over`, but so that none of these pictures' content is lost."""
        stats.refuse_losses()
        result = replace(self.over(known), value_range=self.value_range or stats.value_range())
        crops_much = not result.pad and stats.kept_by(result) < _LEAST_KEPT
        if self.squash or (self.squash is None and crops_much):
            resize = result.resize if self.crop_ratio else result.image_size
            return replace(result, squash=True, resize=resize)
        return result

    def training_steps(self, preprocessing: Preprocessing) -> list[Callable[[Any], Any]]:
        is_whole = preprocessing.squash or preprocessing.pad
        keeps_all = is_whole and preprocessing.crop_ratio == 1
        augmentation = self._chosen(preprocessing.image_size, keeps_all)
        steps = preprocessing.framing()
        _, height, width = preprocessing.input_size
        if augmentation in _CROPPING:
            crop = v2.RandomResizedCrop(
                (height, width),
                ratio=(3 / 4 * width / height, 4 / 3 * width / height),
                interpolation=InterpolationMode(preprocessing.interpolation),
            )
            steps = [*steps[:1], crop] if is_whole else [crop]
        elif augmentation != "none":
            shift = (width // 8, height // 8)
            steps.append(v2.RandomCrop((height, width), shift, padding_mode="reflect"))
        return [*steps, v2.RandomHorizontalFlip()] if augmentation in _MIRRORING else steps

    def _chosen(self, size: Size, keeps_all: bool = False) -> Augmentation:
        """Never with mirroring, which turns one class into another in arrows, digits or hands."""
        if self.augmentation != "auto":
            return self.augmentation
        height, width = sides(size)
        return "shift" if keeps_all or height * width <= _SMALL_IMAGE else "crop"


def with_channels(preprocessing: Preprocessing, channels: int | None) -> Preprocessing:
    mean, std = preprocessing.mean, preprocessing.std
    if channels is None or channels == len(mean):
        return preprocessing
    return replace(preprocessing, mean=[fmean(mean)] * channels, std=[fmean(std)] * channels)
