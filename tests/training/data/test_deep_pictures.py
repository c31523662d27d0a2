"""Pictures of more than 8 bits keep what tells their classes apart, or are refused."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lightning_prom import ImageFolderDataModule, PROMError
from tests.pictures import write_deep_colour

UNCHANGED = {"mean": [0.0], "std": [1.0], "val_fraction": 0, "num_workers": 0}


def write_scans(name, count, level=20_000, spots=(), side=64):
    """Noise around `level`, and one pixel for each of `spots`, each in a place of its own."""
    Path("scans", name).mkdir(parents=True)
    rng = np.random.default_rng([*name.encode()])
    for number in range(count):
        pixels = rng.normal(level, 20, (side, side)).astype("u2")
        pixels.flat[rng.choice(pixels.size, len(spots), replace=False)] = spots
        Image.fromarray(pixels).save(f"scans/{name}/{number}.png", compress_level=1)


def inputs_of(*names, side=64):
    steps = ImageFolderDataModule("scans", side, **UNCHANGED).preprocessing
    return [steps.array(f"scans/{name}/0.png") for name in names]


@pytest.mark.parametrize(("faint", "strong"), [(30_000, 45_000), (12_000, 500)])
def test_a_few_bright_or_dark_pixels_keep_their_levels(faint, strong):
    for name, spots in {"none": (), "faint": [faint] * 2, "strong": [strong] * 2}.items():
        write_scans(name, 4, spots=spots)
    contrasts = [np.ptp(values) for values in inputs_of("none", "faint", "strong")]
    assert contrasts[0] + 0.3 < contrasts[1] < contrasts[2] - 0.3


def test_the_bright_pixels_of_a_rare_class_are_kept():
    write_scans("common", 300)
    write_scans("rare", 2, spots=[40_000] * 2)
    common, rare = inputs_of("common", "rare")
    assert rare.max() > common.max() + 0.5


def test_bright_pixels_are_found_in_a_large_picture():
    write_scans("none", 2, side=1100)
    write_scans("some", 2, spots=[40_000], side=1100)
    none, some = inputs_of("none", "some", side=1100)
    assert some.max() > none.max() + 0.5


def test_hot_pixels_in_every_class_stand_out_and_leave_faint_differences():
    write_scans("dark", 4, 1000, [65_535])
    write_scans("light", 4, 1040, [65_535])
    dark, light = inputs_of("dark", "light")
    assert np.median(light) > np.median(dark) + 0.1
    assert light.max() > np.quantile(light, 0.999) + 0.4


def colour_folder(low, high):
    for name, level in (("a", low), ("b", high)):
        Path("colour", name).mkdir(parents=True)
        write_deep_colour(f"colour/{name}/0.png", np.full((8, 8, 3), level))
    return ImageFolderDataModule("colour", 8, **UNCHANGED)


@pytest.mark.parametrize("levels", [(100, 4095), (30_000, 30_200)])
def test_deep_colour_that_uses_little_of_its_range_is_refused(levels):
    with pytest.raises(PROMError, match="Scale the values to the full range"):
        colour_folder(*levels).train_dataloader()


def test_deep_colour_that_uses_its_range_may_have_dark_pictures():
    pictures, _ = next(iter(colour_folder(13 * 257, 204 * 257).evaluation_loader("train")))
    assert pictures[:, 0, 0, 0].tolist() == pytest.approx([13 / 255, 0.8])


def test_strips_whose_ends_would_be_cut_off_are_refused():
    for name in "ab":
        write_scans(name, 0)
        Image.new("L", (400, 10), 200).save(f"scans/{name}/0.png")
    with pytest.raises(PROMError, match="40 times as long"):
        ImageFolderDataModule("scans", (8, 64), **UNCHANGED).train_dataloader()
