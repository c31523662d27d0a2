"""Decode any picture to the RGB image that a viewer shows."""

import contextlib
import functools
import importlib
import io
import math
import os
import re
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageCms, JpegImagePlugin

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike

EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".bmp", ".gif", ".tif", ".tiff"),
    *(".webp", ".avif", ".heic", ".heif", ".hif", ".jp2", ".ppm", ".pgm", ".pbm", ".pnm"),
)
MAX_JPEG_PIXELS = 300_000_000  # other formats stop at Pillow's own limit of 179 million
MAX_ASPECT = 16
DIM = 1 / 8  # a picture that is nowhere brighter than this share of white looks black
DEEP_COLOUR = (
    "Of 16-bit colour only the upper 8 bits are read, and these hold less than an eighth of their "
    "range. Scale the values to the full range, as by 16 for a 12-bit camera, or save them as "
    "16-bit greyscale."
)

ValueRange = tuple[float, float]
"""The values that become black and white in a greyscale picture of more than 8 bits."""

_FORMATS = ("BMP", "GIF", "TIFF", "WEBP", "AVIF", "HEIF", "JPEG2000", "PPM")
_HUGE, _REDUCED, _STRIP = 64_000_000, 16_000_000, 1_000_000  # pixels
_WHOLE_JPEG = 179_000_000  # pixels; a larger one is decoded at an eighth
_JPEG_START = b"\xff\xd8\xff"
_PNG_START = b"\x89PNG\r\n\x1a\n"
_ORIENTATION = 0x0112
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_HOLD_ORIENTATION = ("exif", "Raw profile type exif", "xmp", "XML:com.adobe.xmp")  # in `info`
_SIXTEEN_BITS = re.compile(r";16[BLN]|^\('RGB', 65535\)")  # in a decoder's arguments
_TRUNCATED = "low_bytes_dropped"  # in `info`
_OPENING = threading.Lock()  # since Pillow's limit on a picture's size is global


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
        with _OPENING:
            image = _open(file)
        if enough:
            image.draft(None, (enough, enough))
        _load(image)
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
        _load(image)  # Image.open reads only the header
        is_black = _would_look_black(image, value_range)
    if is_black and is_deep(image):
        raise UnreadableImage(
            f"{name} uses less than an eighth of its format's range of values, so it would look "
            "black. Scale it to the full range, or give the model a value_range such as (0, 4095), "
            "in save_packed or with prom export --value-range"
        )
    if is_black:
        raise UnreadableImage(
            f"{name} would look black. {DEEP_COLOUR} If it is meant to be dark, give the model the "
            "value_range (0, 65535), in save_packed or with prom export --value-range"
        )
    with _reported(name):
        return _as_rgb(image, value_range)


def is_deep(image: Image.Image) -> bool:
    """Whether it has more than 8 bits. Pillow keeps those for greyscale only."""
    return image.mode.startswith(("I", "F"))


def is_deep_colour(image: Image.Image) -> bool:
    """Whether its file has 16-bit colour, of which Pillow has kept the upper 8 bits."""
    return _TRUNCATED in image.info


def orientation_of(image: Image.Image) -> int:
    """From 1 to 8, as in EXIF. Viewers show a picture with broken metadata as it is stored."""
    try:
        orientation = image.getexif().get(_ORIENTATION)
    except Exception:  # the parser raises almost anything
        return 1
    return int(orientation) if orientation in _TURNS else 1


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
    start = file.read(len(_PNG_START))
    file.seek(0)
    if start == _PNG_START:
        try:
            return Image.open(file, formats=["PNG"])
        except (Image.UnidentifiedImageError, ValueError):
            return Image.open(_without_bad_metadata(file), formats=["PNG"])
    if not start.startswith(_JPEG_START):
        Image.init()
        _reads_heif()
        return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
    # Phones take photos of 100 and 200 megapixels, which Pillow warns of and refuses.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        image = JpegImagePlugin.JpegImageFile(file)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    if image.width * image.height > MAX_JPEG_PIXELS:
        raise ValueError(f"it has more than {MAX_JPEG_PIXELS:,} pixels; scale it down")
    if image.width * image.height > _WHOLE_JPEG:
        image.draft(None, (image.width // 8, image.height // 8))
    return image


def _without_bad_metadata(png: IO[bytes]) -> IO[bytes]:
    """Pillow refuses a file for a damaged chunk or a long text, which viewers pass over."""
    png.seek(0)
    kept = [png.read(len(_PNG_START))]
    while len(size := png.read(4)) == 4:
        content, checksum = png.read(4 + int.from_bytes(size, "big")), png.read(4)
        is_whole = zlib.crc32(content) == int.from_bytes(checksum, "big")
        is_needed = not content[:1].islower()
        if is_needed or (is_whole and content[:4] not in (b"tEXt", b"zTXt", b"iTXt")):
            kept += size, content, checksum
    return io.BytesIO(b"".join(kept))


def _load(image: Image.Image) -> None:
    """Only the decoder's arguments tell how many bits the file has, and loading discards them."""
    arguments = (str(tile[3]) for tile in getattr(image, "tile", None) or ())
    if not is_deep(image) and any(map(_SIXTEEN_BITS.search, arguments)):
        image.info[_TRUNCATED] = True
    image.load()


def _as_rgb(image: Image.Image, value_range: ValueRange | None) -> Image.Image:
    orientation = orientation_of(image)
    image = _without_far_ends(image)
    if is_deep(image):
        value_range = value_range or full_range(image)
    convert = _in_srgb if image.width * image.height <= _HUGE else _reduced_in_srgb
    image = convert(image, value_range)
    if orientation == 1 and not is_deep_colour(image):
        return image
    image = image.transpose(_TURNS[orientation]) if orientation in _TURNS else image.copy()
    for key in (*_HOLD_ORIENTATION, _TRUNCATED):  # so that a second call changes nothing
        image.info.pop(key, None)
    return image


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


def _would_look_black(image: Image.Image, value_range: ValueRange | None) -> bool:
    """A model with a range takes dark pictures too. For colour, that must be the format's range."""
    if is_deep_colour(image) and value_range != (0, 65535):
        return 0 < _brightest(image.convert("RGB")) < DIM * 255
    if is_deep(image) and not value_range:
        return 0 < _brightest(image) < DIM * full_range(image)[1]
    return False
