import io
import os
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageFile, ImageOps, PngImagePlugin

from lightning_prom.runtime import images
from lightning_prom.runtime.folders import Claimed, image_files
from lightning_prom.runtime.images import UnreadableImage, read_image
from lightning_prom.runtime.preprocessing import Preprocessing
from tests.pictures import exif_of, write_deep_colour
from tests.support import python


def solid(mode, colour):
    return Image.new(mode, (16, 8), colour)


def see_through_palette():
    image = solid("P", 1)
    image.putpalette([0, 0, 0, 255, 0, 0])
    image.info["transparency"] = 1
    return image


@pytest.mark.parametrize(
    ("image", "suffix", "expected"),
    [
        (solid("L", 90), "jpg", (90, 90, 90)),
        (solid("1", 1), "bmp", (255, 255, 255)),
        (solid("CMYK", (0, 255, 255, 0)), "jpg", (255, 0, 0)),
        (solid("CMYK", (255, 0, 0, 0)), "tif", (0, 255, 255)),
        (solid("RGBA", (0, 0, 0, 0)), "png", (255, 255, 255)),
        (solid("RGBA", (255, 0, 0, 128)), "webp", (255, 127, 127)),
        (solid("LA", (0, 128)), "png", (127, 127, 127)),
        (see_through_palette(), "png", (255, 255, 255)),
        (solid("RGB", (0, 0, 255)).quantize(), "gif", (0, 0, 255)),
        (solid("I;16", 32896), "png", (128, 128, 128)),
        (solid("I;16B", 32896), "tif", (128, 128, 128)),
        (solid("F", 0.5), "tif", (128, 128, 128)),
        (solid("LAB", (137, 128, 128)), "tif", (128, 128, 128)),
    ],
    ids=lambda value: getattr(value, "mode", None),
)
def test_every_mode_becomes_what_a_viewer_shows(image, suffix, expected):
    image.save(f"image.{suffix}")
    result = read_image(f"image.{suffix}")
    assert result.mode == "RGB"
    assert result.getpixel((3, 3)) == pytest.approx(expected, abs=3)


def test_a_rotated_photo_is_turned_upright():
    image, exif = solid("RGB", "black"), Image.Exif()
    image.paste("white", (0, 0, 8, 8))  # the left half, which a quarter turn puts on top
    exif[0x0112] = 6
    image.save("photo.jpg", exif=exif)
    upright = np.asarray(read_image("photo.jpg"))
    assert upright.shape == (16, 8, 3)
    assert upright[:6].min() > 240 > 15 > upright[10:].max()


@pytest.mark.parametrize(
    ("suffix", "exif", "size"),
    [
        ("jpg", exif_of((0x0112, 3, 1, b"\6"), (0x011A, 2, 3, b"72")), (8, 16)),  # text as a ratio
        ("jpg", exif_of((0x010F, 11, 1, b"\0\0\x80?"), (0x0112, 3, 1, b"\6")), (8, 16)),
        ("jpg", exif_of((0x0112, 3, 1, b"\6"), (0x8769, 2, 2, b"x")), (8, 16)),
        ("jpg", exif_of((0x0112, 2, 2, b"6")), (16, 8)),
        *((suffix, b"Exif\0\0broken", (16, 8)) for suffix in ("jpg", "png", "webp")),
    ],
    ids=range(7),
)
def test_faults_in_the_metadata_are_passed_over(suffix, exif, size):
    solid("RGB", "red").save(f"photo.{suffix}", exif=exif)
    upright = read_image(f"photo.{suffix}")
    assert upright.size == images.as_rgb(upright).size == size


def test_a_png_is_read_despite_a_damaged_chunk_or_a_long_text():
    notes = PngImagePlugin.PngInfo()
    notes.add_text("history", "a" * 2_000_000, zip=True)
    solid("RGB", "red").save("a.png", pnginfo=notes, exif=exif_of((0x0112, 3, 1, b"\6")))
    assert read_image("a.png").size == (8, 16)
    Path("a.png").write_bytes(Path("a.png").read_bytes().replace(b"II*", b"II?"))
    assert read_image("a.png").size == (16, 8)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_orientation_is_pillows(orientation):
    Image.effect_noise((6, 4), 50).save("a.png", exif=exif_of((0x0112, 3, 1, bytes([orientation]))))
    with Image.open("a.png") as stored:
        assert np.array_equal(read_image("a.png"), ImageOps.exif_transpose(stored).convert("RGB"))


@pytest.mark.parametrize("name", ["a.png", "a.ppm"])
@pytest.mark.parametrize("value_range", [None, (0, 4095)])
def test_12_bits_of_colour_in_a_16_bit_file_are_refused(name, value_range):
    write_deep_colour(name, np.full((4, 4, 3), 4095))
    with pytest.raises(UnreadableImage, match="Scale the values to the full range"):
        read_image(name, value_range=value_range)
    assert max(read_image(name, value_range=(0, 65535)).getpixel((0, 0))) in (15, 16)
    write_deep_colour(name, np.full((4, 4, 3), 200 * 257))
    assert read_image(name, value_range=value_range).getpixel((0, 0)) == (200, 200, 200)


def test_a_colour_profile_is_applied_and_a_broken_one_ignored():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"tmp_").replace(b"bXYZ", b"rXYZ").replace(b"tmp_", b"bXYZ")
    for profile, expected in ((swapped, (0, 0, 255)), (b"broken", (255, 0, 0))):
        solid("RGB", "red").save("image.png", icc_profile=profile)
        assert read_image("image.png").getpixel((0, 0)) == pytest.approx(expected, abs=3)


def test_only_picture_formats_are_opened(tmp_path):
    solid("RGB", "red").save("image.jpg", format="EPS")  # decoding it would run Ghostscript
    with pytest.raises(UnreadableImage, match=r"image\.jpg is empty, or not in a format"):
        read_image("image.jpg")


def test_a_deep_picture_that_looks_black_is_refused_without_its_range():
    solid("I;16", 2048).save("scan.png")
    with pytest.raises(UnreadableImage, match=r"scan\.png.*--value-range"):
        read_image("scan.png")
    with pytest.raises(UnreadableImage, match="value_range"):
        Preprocessing().array(solid("I;16", 2048))
    assert read_image("scan.png", value_range=(0, 4095)).getpixel((0, 0)) == (128, 128, 128)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P", "I;16"])
def test_a_huge_picture_is_reduced_in_strips_to_the_same_picture(monkeypatch, mode):
    noise = np.random.default_rng(0).integers(0, 256, (50, 40, 4), dtype=np.uint8)
    deep = Image.fromarray(noise[..., 0] * np.uint16(257))
    exif = Image.Exif()
    exif[0x0112] = 5  # rows and columns are swapped
    (deep if mode == "I;16" else Image.fromarray(noise).convert(mode)).save("big.png", exif=exif)
    whole = read_image("big.png")
    for name, pixels in {"_HUGE": 1000, "_REDUCED": 250, "_STRIP": 300}.items():
        monkeypatch.setattr(images, name, pixels)
    assert whole.size == (50, 40)
    assert np.array_equal(read_image("big.png"), whole.reduce(3))


def test_a_cut_or_empty_picture_in_memory_is_refused():
    Image.effect_noise((64, 64), 50).save(file := io.BytesIO(), "JPEG")
    cut = Image.open(io.BytesIO(file.getvalue()[:-900]))
    for image, cause in ((cut, "truncated"), (Image.new("RGB", (0, 5)), "no pixels")):
        with pytest.raises(UnreadableImage, match=cause):
            Preprocessing().array(image)


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_other_threads_see_the_same_warning_filters_during_decoding(monkeypatch, name):
    solid("RGB", "red").save(name)
    seen, load = [], ImageFile.ImageFile.load
    monkeypatch.setattr(
        ImageFile.ImageFile, "load", lambda image: seen.append([*warnings.filters]) or load(image)
    )
    read_image(name)
    assert seen and all(filters == warnings.filters for filters in seen)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_not_listed_or_opened():
    solid("RGB", "red").save("a.jpg")
    os.mkfifo("x.jpg")
    for link, target in {"b.jpg": "a.jpg", "gone.jpg": "absent", "y.jpg": "x.jpg"}.items():
        Path(link).symlink_to(target)
    assert [Path(path).name for path in image_files(".")] == ["a.jpg", "b.jpg", "gone.jpg"]
    with pytest.raises(UnreadableImage, match=r"x\.jpg is not a regular file"):
        read_image("x.jpg")


def test_links_into_or_above_claimed_folders_are_passed_over(tmp_path):
    for folder in ("cat/inner", "dog/inner", "far/bird", "free"):
        Path(folder).mkdir(parents=True)
        Path(folder, "a.jpg").touch()
    for target in ("dog", "dog/inner", "far", "free"):
        Path("cat", f"to-{Path(target).name}").symlink_to(tmp_path / target)
    claimed = Claimed(Path(folder).resolve() for folder in ("cat", "dog", "far/bird"))
    found = image_files("cat", others=claimed)
    assert [Path(path).parent.name for path in found] == ["inner", "to-free"]


def test_squashing_keeps_both_ends_of_a_wide_picture():
    picture = Image.new("L", (64, 16))
    picture.paste(255, (0, 0, 16, 16))
    values = Preprocessing(8, 8, [0], [1], squash=True).array(picture)
    assert values[0, :, 0].min() == 1 and values[0, :, 3:].max() == 0


def test_heic_is_read_with_its_extra():
    pillow_heif = pytest.importorskip("pillow_heif")
    pillow_heif.from_pillow(solid("RGB", "red")).save("photo.heic")  # this registers no opener
    assert read_image("photo.heic").getpixel((3, 3)) == pytest.approx((255, 0, 0), abs=5)


def test_heic_without_its_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "_reads_heif", lambda: False)
    (tmp_path / "photo.HEIC").write_bytes(b"unknown to Pillow")
    with pytest.raises(UnreadableImage, match=r"lightning-prom\[heic\]"):
        read_image("photo.HEIC")


LIMITS = """
import resource, pytest, torch
from lightning_prom import PROMError, estimate_cost, load_packed
from lightning_prom.runtime.images import read_image
from lightning_prom.models.preprocessing import Preprocessing
from tests.support import TinyNet

mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 400_000_000,) * 2)
assert read_image("phone.jpg").size == (2040, 1530)
assert read_image("scan.png").size == (3250, 3250)
assert Preprocessing().transform()(read_image("strip.png")).shape == (3, 224, 224)
for refused in (
    lambda: read_image("bomb.png"),
    lambda: read_image("bomb.jpg"),
    lambda: load_packed("header.safetensors"),
    lambda: estimate_cost(TinyNet(), (3, 100_000, 100_000)),
):
    with pytest.raises(PROMError, match="pixels|limit|at most"):
        refused()
print("within the cap")
"""


def test_limits_hold_under_a_memory_cap(tmp_path):
    if not (tmp_path / "/proc/self/statm").exists():
        pytest.skip("needs Linux")
    Image.new("L", (16320, 12240)).save("phone.jpg")  # 200 megapixels
    Image.new("L", (13_000, 13_000)).save("scan.png", transparency=1, compress_level=1)
    Image.new("L", (60_000, 1)).save("strip.png")
    solid("L", 0).save("bomb.png")
    png = bytearray((tmp_path / "bomb.png").read_bytes())
    png[16:24] = struct.pack(">II", 60_000, 60_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "bomb.png").write_bytes(png)
    jpeg = (tmp_path / "phone.jpg").read_bytes()
    size, huge = struct.pack(">HH", 12240, 16320), struct.pack(">HH", 60_000, 60_000)
    (tmp_path / "bomb.jpg").write_bytes(jpeg.replace(size, huge, 1))
    (tmp_path / "header.safetensors").write_bytes(struct.pack("<Q", 2**40) + b"{}")
    assert "within the cap" in python(LIMITS)
