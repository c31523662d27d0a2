"""How a picture becomes a network's input."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from lightning_prom.runtime import native
from lightning_prom.runtime.images import MAX_ASPECT, ValueRange, as_rgb, read_image

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
MAX_INPUT_SIDE = 8192
NO_PREPROCESSING = (
    "does not say how to prepare a photo for it. Give the values that it was trained with. For "
    "Resize((64, 64)) and ToTensor(), that is "
    "save_packed(model, path, image_size=64, mean=(0, 0, 0), std=(1, 1, 1), squash=True) or "
    "prom export MODEL NEW --image-size 64 --mean 0 0 0 --std 1 1 1 --squash, with one mean and "
    "one std for each channel. A network that takes no photos needs none of that: call it on an "
    "array, and calibrate it on an array or on one .npy file."
)
NO_INPUT_SIZE = (
    "does not record the size of its input. Give the one that it was trained at, without the batch "
    "axis, as in input_size=(3, 64, 64) or (6, 128), or to prom export as --input-size 6 128."
)
"""Each follows the name of a model or a file."""

_SLACK = 8  # times the largest value of a photo, which lets noise and colour jitter pass

Size = int | tuple[int, int]
"""The side of a square, or (height, width)."""


@dataclass(frozen=True)
class Preprocessing:
    """Scale to cover `resize`, centre crop to `image_size`, values to 0–1, then normalize.

    Scaling keeps the picture's proportions, so for a square it brings the short side to `resize`.
    With `squash` it gives exactly `resize` instead, so that none of the picture need be lost.
    With `pad` and no `squash`, the picture is scaled to fit inside `resize`, and has the mean's
    colour around it, as with timm's crop_mode="border".
    `mean` and `std` have three numbers for RGB, or one for greyscale. `value_range` applies to
    pictures of more than 8 bits; None is the whole range of their format.
    """

    image_size: Size = 224
    resize: Size = 256
    mean: Sequence[float] = IMAGENET_MEAN
    std: Sequence[float] = IMAGENET_STD
    interpolation: str = "bilinear"
    value_range: ValueRange | None = None
    squash: bool = False
    pad: bool = False

    def __post_init__(self) -> None:
        for name, most in (("image_size", MAX_INPUT_SIDE), ("resize", 2 * MAX_INPUT_SIDE)):
            object.__setattr__(self, name, checked_size(name, getattr(self, name), most))
        for name in ("mean", "std"):
            values = _floats(name, getattr(self, name))
            if len(values) not in (1, 3) or not all(map(math.isfinite, values)):
                raise PROMError(
                    f"{name} must be three numbers, for R, G and B, or one for greyscale, "
                    f"not {values}. An input that is no photo needs no mean and no std."
                )
            object.__setattr__(self, name, values)
        if len(self.mean) != len(self.std):
            raise PROMError(f"mean {self.mean} and std {self.std} must be equally long.")
        if min(self.std) <= 0:
            raise PROMError(f"std must be positive, not {self.std}.")
        if self.interpolation not in ("bilinear", "bicubic"):
            raise PROMError(f"interpolation is bilinear or bicubic, not {self.interpolation!r}.")
        for name in ("squash", "pad"):
            if not isinstance(value := getattr(self, name), bool):
                raise PROMError(f"{name} must be true or false, not {value!r}.")
        object.__setattr__(self, "pad", self.pad and not self.squash)
        if self.value_range is not None:
            ends = _floats("value_range", self.value_range)
            if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
                raise PROMError(f"value_range must be (black, white), as in (0, 4095), not {ends}.")
            object.__setattr__(self, "value_range", ends)

    @property
    def input_size(self) -> tuple[int, int, int]:
        """(channels, height, width)"""
        return (len(self.mean), *sides(self.image_size))

    @property
    def crop_ratio(self) -> float:
        """The crop's share of each side of `resize`, which timm calls crop_pct."""
        return max(sides(self.image_size)) / max(sides(self.resize))

    @property
    def input_range(self) -> tuple[float, float]:
        """The least and the largest value that a photo can give."""
        moments = [*zip(self.mean, self.std, strict=True)]
        return min(-m / s for m, s in moments) + 0, max((1 - m) / s for m, s in moments)

    @property
    def input_limit(self) -> float:
        """No value of an input that was prepared in this way comes near this magnitude."""
        return _SLACK * max(1, *map(abs, self.input_range))

    @property
    def normalizes(self) -> bool:
        """If not, the network may also take what is no photo, such as a spectrogram."""
        return any(self.mean) or set(self.std) != {1}

    @property
    def border(self) -> tuple[int, ...]:
        """The colour of the input where it is larger than the scaled picture."""
        return tuple(min(max(round(255 * mean), 0), 255) if self.pad else 0 for mean in self.mean)

    def check_values(self, images: np.ndarray) -> None:
        """Refuses a batch that was not normalized. A NaN or an infinity is left to give NaN."""
        if max(images.max(), -images.min()) <= self.input_limit:
            return
        finite = images[np.isfinite(images)]
        is_large = np.abs(finite).max(initial=0) > self.input_limit
        if is_large and (self.normalizes or self._are_raw_pixels(finite)):
            low, high = self.input_range
            raise PROMError(
                f"The images have values from {finite.min():.4g} to {finite.max():.4g}, but this "
                f"model expects {low:.3g} to {high:.3g}. Divide pixels by 255, subtract the mean "
                f"{self.mean} and divide by the deviation {self.std}."
            )

    def array(self, image: PathLike | Image.Image) -> np.ndarray:
        """From a file or a PIL image to float32 values of `input_size`, without a batch axis."""
        if isinstance(image, Image.Image):
            image = as_rgb(image, self.value_range)
        elif isinstance(image, str | os.PathLike):
            image = read_image(image, value_range=self.value_range)
        else:
            raise PROMError(f"Expected a path or a PIL image, not a {type(image).__name__}.")
        height, width = self.scaled_size(image.height, image.width)
        image = image.resize((width, height), Image.Resampling[self.interpolation.upper()])
        channels, rows, columns = self.input_size
        top, left = _crop_start(height, rows), _crop_start(width, columns)
        framed = Image.new("L" if channels == 1 else "RGB", (columns, rows), self.border)
        framed.paste(image.convert(framed.mode), (-left, -top))
        pixels = np.atleast_3d(np.asarray(framed))
        mean, std = np.array([self.mean, self.std], np.float32)[:, :, None, None]
        return (pixels.transpose(2, 0, 1).astype(np.float32, order="C") / 255 - mean) / std

    def in_c(self) -> native.Preprocessing:
        modes = self.squash, self.pad, self.interpolation == "bicubic"
        return native.Preprocessing(
            self.input_size, *sides(self.resize), *modes, self.mean, self.std, self.border
        )

    def scaled_size(self, height: int, width: int) -> tuple[int, int]:
        """The size that a picture is scaled to, before its centre is cropped."""
        rows, columns = sides(self.resize)
        if self.squash:
            return rows, columns
        if self.pad:
            ratio = max(height / rows, width / columns)
            return max(round(height / ratio), 1), max(round(width / ratio), 1)
        return max(rows, columns * height // width), max(columns, rows * width // height)

    def _are_raw_pixels(self, values: np.ndarray) -> bool:
        """From 0 to 255. With one channel they must be whole, since a spectrum is positive too."""
        is_in_range = values.min() >= 0 and values.max() <= 255
        return bool(is_in_range and (len(self.mean) == 3 or np.all(values == values.round())))


def _floats(name: str, values: Any) -> tuple[float, ...]:
    try:
        return tuple(float(value) for value in values)
    except (TypeError, ValueError) as error:
        raise PROMError(f"{name} must be a list of numbers, not {values!r}.") from error


def _crop_start(length: int, crop: int) -> int:
    """As torchvision rounds it. A crop that is larger than the picture gets a border."""
    return round((length - crop) / 2) if crop <= length else -((crop - length) // 2)


def sides(size: Size) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size


def checked_size(name: str, size: Any, most: int = MAX_INPUT_SIDE) -> Size:
    """The size in its one form: a number for a square, and a tuple for any other."""
    both = tuple(size) if isinstance(size, list | tuple) else (size, size)
    if len(both) != 2 or not all(type(side) is int and 1 <= side <= most for side in both):
        raise PROMError(
            f"{name} must be a whole number from 1 to {most}, or (height, width), not {size!r}."
        )
    if name == "image_size" and max(both) > MAX_ASPECT * min(both):
        raise PROMError(
            f"One side of {name} {both} is over {MAX_ASPECT} times the other, which is too much "
            "for photos. An input that is no photo needs no mean and no std, and has no such limit."
        )
    return both[0] if both[0] == both[1] else (both[0], both[1])


def checked_shape(name: str, shape: Any) -> tuple[int, ...]:
    """Of one input, be it a photo or not. One that goes straight into a Linear has one axis."""
    sides = tuple(shape) if isinstance(shape, list | tuple) else ()
    if len(sides) not in (1, 2, 3) or not all(type(side) is int and side > 0 for side in sides):
        raise PROMError(
            f"{name} must be (C, H, W) or (C, L) without the batch axis, such as (3, 224, 224) or "
            f"(6, 128), not {shape!r}."
        )
    return sides
