"""Decode any picture to the RGB image that a viewer shows."""

import contextlib
import io
import warnings
from typing import IO

import numpy as np
from PIL import Image, ImageCms, ImageOps, JpegImagePlugin

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike

# HEIC needs a Pillow plugin. It is listed so that such photos are reported instead of overlooked.
EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".bmp", ".gif", ".tif", ".tiff"),
    *(".webp", ".avif", ".heic", ".heif", ".jp2", ".ppm", ".pgm", ".pbm", ".pnm"),
)
MAX_JPEG_PIXELS = 300_000_000  # other formats stop at Pillow's own limit of 179 million
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "HEIF", "JPEG2000", "PPM")
_MAX_ASPECT = 16


class UnreadableImage(PROMError):
    """A file that is not a whole picture."""


def read_image(path: PathLike, enough: int | None = None) -> Image.Image:
    """Decode a file. A JPEG is decoded at reduced scale while its sides stay above `enough`."""
    try:
        with open(path, "rb") as file, warnings.catch_warnings():  # noqa: PTH123
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = _open(file)
            if enough:
                image.draft(None, (enough, enough))
            image.load()
            return as_rgb(image)
    except Image.UnidentifiedImageError as error:
        raise UnreadableImage(f"{path} is empty, or not in a format that Pillow reads") from error
    except Exception as error:  # decoders raise almost anything for a damaged file
        raise UnreadableImage(f"{path} cannot be decoded ({error})") from error


def as_rgb(image: Image.Image) -> Image.Image:
    """Upright, in sRGB, at 8 bits, over white where it is transparent."""
    if not isinstance(image, Image.Image):
        return image  # a tensor has no orientation or colour mode to put right
    if image.getexif().get(0x0112, 1) != 1:
        image = ImageOps.exif_transpose(image)
    profile = image.info.get("icc_profile")
    image = _to_8_bits(_without_far_ends(image))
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


def _open(file: IO[bytes]) -> Image.Image:
    Image.init()
    try:
        return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
    except Image.DecompressionBombError:
        file.seek(0)
        if file.read(2) != b"\xff\xd8":
            raise
    # Phones take 200-megapixel photos, which is past Pillow's limit but cheap at an eighth.
    file.seek(0)
    image = JpegImagePlugin.JpegImageFile(file)
    if image.width * image.height > MAX_JPEG_PIXELS:
        raise ValueError(f"it has more than {MAX_JPEG_PIXELS:,} pixels; scale it down")
    image.draft(None, (image.width // 8, image.height // 8))
    return image


def _without_far_ends(image: Image.Image) -> Image.Image:
    """Resizing the short side of a thin strip would take gigabytes, mostly never seen."""
    width, height = (min(side, _MAX_ASPECT * min(image.size)) for side in image.size)
    if (width, height) == image.size:
        return image
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))


def _to_8_bits(image: Image.Image) -> Image.Image:
    """Pillow would clip deep greyscale to white instead of scaling it."""
    if not image.mode.startswith(("I", "F")):
        return image
    values = np.nan_to_num(np.asarray(image, dtype=np.float32))
    white = 65535.0 if image.mode != "F" else 1.0 if values.max() <= 1 else 255.0
    white = max(white, float(values.max()))
    return Image.fromarray((values.clip(min=0) * (255 / white)).round().astype(np.uint8))
