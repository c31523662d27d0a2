"""Decode any picture to the RGB image that a viewer shows."""

import contextlib
import functools
import importlib
import io
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageCms, ImageOps, JpegImagePlugin

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike

EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".bmp", ".gif", ".tif", ".tiff"),
    *(".webp", ".avif", ".heic", ".heif", ".hif", ".jp2", ".ppm", ".pgm", ".pbm", ".pnm"),
)
MAX_JPEG_PIXELS = 300_000_000  # other formats stop at Pillow's own limit of 179 million
MAX_ASPECT = 16
DIM = 1 / 8  # a picture that is nowhere brighter than this share of white looks black

ValueRange = tuple[float, float]
"""The values that become black and white in a greyscale picture of more than 8 bits."""

_FORMATS = ("PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "HEIF", "JPEG2000", "PPM")
_HUGE, _REDUCED, _STRIP = 64_000_000, 16_000_000, 1_000_000  # pixels
_WHOLE_JPEG = 179_000_000  # pixels; a larger one is decoded at an eighth
_JPEG_START = b"\xff\xd8\xff"
_ORIENTATION = 0x0112


class UnreadableImage(PROMError):
    """A file that is not a whole picture."""


def read_image(
    path: PathLike, enough: int | None = None, value_range: ValueRange | None = None
) -> Image.Image:
    """Decode a file. A JPEG is decoded at reduced scale while its sides stay above `enough`."""
    return as_rgb(decode(path, enough), value_range, os.fspath(path))


def decode(path: PathLike, enough: int | None = None) -> Image.Image:
    """The picture as its file stores it, in any mode and orientation."""
    if is_special(path):
        raise UnreadableImage(f"{path} is not a regular file")
    with _reported(path), Path(path).open("rb") as file:
        image = _open(file)
        if enough:
            image.draft(None, (enough, enough))
        image.load()
        return image


def is_special(path: PathLike) -> bool:
    """Whether it exists, but not as a file. Opening a named pipe would wait for ever."""
    return os.path.exists(path) and not os.path.isfile(path)  # noqa: PTH110, PTH113, never raise


def as_rgb(
    image: Image.Image, value_range: ValueRange | None = None, name: str = "The picture"
) -> Image.Image:
    """Upright, in sRGB, at 8 bits, over white where it is transparent. `name` is for errors."""
    if not isinstance(image, Image.Image):
        return image  # a tensor has no orientation or colour mode to put right
    if 0 in image.size:
        raise UnreadableImage(f"{name} has no pixels")
    with _reported(name):
        image.load()  # Image.open reads only the header
        if value_range or not _is_deep_and_dim(image):
            return _as_rgb(image, value_range)
    raise UnreadableImage(
        f"{name} uses less than an eighth of its format's range of values, so it would look black. "
        "Scale it to the full range, or give the model a value_range such as (0, 4095), in "
        "save_packed or with prom export --value-range"
    )


def is_deep(image: Image.Image) -> bool:
    """Whether it has more than 8 bits. Pillow keeps those for greyscale only."""
    return image.mode.startswith(("I", "F"))


def full_range(image: Image.Image) -> ValueRange:
    """Black and white of a deep picture, as a viewer takes them."""
    brightest = _brightest(image)
    white = 65535.0 if image.mode != "F" else 1.0 if brightest <= 1 else 255.0
    return 0.0, max(white, brightest)


@contextlib.contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Image.UnidentifiedImageError as error:
        if os.fspath(path).lower().endswith((".heic", ".heif", ".hif")) and not _reads_heif():
            advice = "needs the 'heic' extra (pip install 'lightning-prom[heic]')"
            raise UnreadableImage(f"{path} {advice}") from error
        raise UnreadableImage(f"{path} is empty, or not in a format that Pillow reads") from error
    except MemoryError as error:
        raise UnreadableImage(f"{path} does not fit in memory; scale it down") from error
    except Exception as error:  # decoders raise almost anything for a damaged file
        raise UnreadableImage(f"{path} cannot be decoded ({error})") from error


@functools.cache
def _reads_heif() -> bool:
    """Registers the plugin on first use, so that every worker process has it too."""
    try:
        importlib.import_module("pillow_heif").register_heif_opener()
    except ImportError:
        return False
    return True


def _open(file: IO[bytes]) -> Image.Image:
    is_jpeg = file.read(len(_JPEG_START)) == _JPEG_START
    file.seek(0)
    if not is_jpeg:
        Image.init()
        _reads_heif()
        return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
    # Phones take photos of 100 and 200 megapixels, which Image.open warns of and refuses.
    image = JpegImagePlugin.JpegImageFile(file)
    if image.width * image.height > MAX_JPEG_PIXELS:
        raise ValueError(f"it has more than {MAX_JPEG_PIXELS:,} pixels; scale it down")
    if image.width * image.height > _WHOLE_JPEG:
        image.draft(None, (image.width // 8, image.height // 8))
    return image


def _as_rgb(image: Image.Image, value_range: ValueRange | None) -> Image.Image:
    orientation = image.getexif().get(_ORIENTATION, 1)
    image = _without_far_ends(image)
    if is_deep(image):
        value_range = value_range or full_range(image)
    convert = _in_srgb if image.width * image.height <= _HUGE else _reduced_in_srgb
    image = convert(image, value_range)
    if orientation == 1:
        return image
    image.getexif()[_ORIENTATION] = orientation  # some conversions drop it
    return ImageOps.exif_transpose(image)


def _in_srgb(image: Image.Image, value_range: ValueRange | None) -> Image.Image:
    profile = image.info.get("icc_profile")
    if value_range and is_deep(image):  # Pillow would clip it to white instead of scaling it
        black, white = value_range
        values = np.nan_to_num(np.asarray(image, dtype=np.float32), nan=black).clip(black, white)
        image = Image.fromarray(((values - black) * (255 / (white - black))).round().astype("u1"))
    alpha = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
    if image.mode not in ("RGB", "CMYK", "L"):
        image = image.convert("RGBA" if alpha else "RGB").convert("RGB")
    if profile:
        with contextlib.suppress(OSError, ImageCms.PyCMSError):  # viewers ignore a broken profile
            srgb = ImageCms.createProfile("sRGB")
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            image = ImageCms.profileToProfile(image, source, srgb, outputMode="RGB") or image
            image.info.pop("icc_profile", None)
    if image.mode != "RGB":
        image = image.convert("RGB")
    if alpha:
        return Image.composite(image, Image.new("RGB", image.size, "white"), alpha)
    return image


def _reduced_in_srgb(image: Image.Image, value_range: ValueRange | None) -> Image.Image:
    """A strip at a time, since each step of the conversion makes a copy."""
    factor = math.ceil(math.sqrt(image.width * image.height / _REDUCED))
    result = Image.new("RGB", (math.ceil(image.width / factor), math.ceil(image.height / factor)))
    for top, strip in _strips(image, multiple_of=factor):
        result.paste(_in_srgb(strip, value_range).reduce(factor), (0, top // factor))
    return result


def _strips(image: Image.Image, multiple_of: int = 1) -> Iterator[tuple[int, Image.Image]]:
    rows = multiple_of * math.ceil(_STRIP / image.width / multiple_of)
    for top in range(0, image.height, rows):
        yield top, image.crop((0, top, image.width, min(top + rows, image.height)))


def _without_far_ends(image: Image.Image) -> Image.Image:
    """Resizing the short side of a thin strip would take gigabytes, mostly never seen."""
    width, height = (min(side, MAX_ASPECT * min(image.size)) for side in image.size)
    if (width, height) == image.size:
        return image
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))


def _brightest(image: Image.Image) -> float:
    strips = (np.asarray(strip) for _, strip in _strips(image))
    return max(float(values.max(initial=0, where=np.isfinite(values))) for values in strips)


def _is_deep_and_dim(image: Image.Image) -> bool:
    return is_deep(image) and 0 < _brightest(image) < DIM * full_range(image)[1]
