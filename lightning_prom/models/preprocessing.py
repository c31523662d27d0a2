"""How a picture becomes a network's input."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

from lightning_prom.errors import PROMError
from lightning_prom.runtime.images import as_rgb

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
MAX_INPUT_SIDE = 8192


@dataclass(frozen=True)
class Preprocessing:
    """Short side to `resize`, centre crop to `image_size`, values to 0–1, then normalize."""

    image_size: int = 224
    resize: int = 256
    mean: Sequence[float] = IMAGENET_MEAN
    std: Sequence[float] = IMAGENET_STD
    interpolation: str = "bilinear"

    def __post_init__(self) -> None:
        for name, most in (("image_size", MAX_INPUT_SIDE), ("resize", 2 * MAX_INPUT_SIDE)):
            value = getattr(self, name)
            if type(value) is not int or not 1 <= value <= most:
                raise PROMError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
        for name in ("mean", "std"):
            values = tuple(float(value) for value in getattr(self, name))
            if len(values) != 3 or not all(map(math.isfinite, values)):
                raise PROMError(f"{name} must be three numbers, for R, G and B, not {values}.")
            object.__setattr__(self, name, values)
        if min(self.std) <= 0:
            raise PROMError(f"std must be positive, not {self.std}.")
        if self.interpolation not in ("bilinear", "bicubic"):
            raise PROMError(f"interpolation is bilinear or bicubic, not {self.interpolation!r}.")

    @property
    def input_size(self) -> tuple[int, int, int]:
        return (3, self.image_size, self.image_size)

    def transform(self) -> Callable[[Any], Tensor]:
        """From a PIL image to the input tensor, without a batch axis."""
        return v2.Compose([as_rgb, *self.framing(), v2.PILToTensor(), self.normalize])

    def framing(self) -> list[v2.Transform]:
        resize = v2.Resize(self.resize, InterpolationMode(self.interpolation))
        return [resize, v2.CenterCrop(self.image_size)]

    def normalize(self, pixels: Tensor) -> Tensor:
        """From uint8 pixels, of one image or of a batch."""
        mean, std = torch.tensor([self.mean, self.std]).view(2, 3, 1, 1)
        return pixels.float().div_(255).sub_(mean).div_(std)
