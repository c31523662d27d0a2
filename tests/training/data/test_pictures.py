"""Pictures that are deep, wide or grey, and the processes that decode them."""

import json
import multiprocessing
import os
import pickle
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms import InterpolationMode
from torchvision.transforms._presets import ImageClassification

from lightning_prom import ImageFolderDataModule, PROMError, PROMWarning
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing
from tests.support import trainer

UNCHANGED = {"mean": [0.0], "std": [1.0], "val_fraction": 0}


def write(root, **classes):
    for name, pixels in classes.items():
        (root / name).mkdir()
        Image.fromarray(pixels).save(root / name / "0.tif")


def images(data):
    return next(iter(data.evaluation_loader("train")))[0]


@pytest.mark.parametrize(
    ("black", "white", "dtype"),
    [(0, 4095, "u2"), (30_000, 31_000, "u2"), (-1000, 3000, "i4"), (0, 0.01, "f4"), (0, 900, "f4")],
)
def test_deep_pictures_share_one_measured_range(tmp_path, black, white, dtype):
    ramp = np.linspace(0, 1, 16)[None].repeat(16, 0)
    bright, dark = ((black + (white - black) * ramp * share).astype(dtype) for share in (1, 0.25))
    bright[0, 0] = 60 * white if white < 1000 else 65535  # a hot pixel
    write(tmp_path, bright=bright, dark=dark)
    data = ImageFolderDataModule(tmp_path, 16, **UNCHANGED)
    expected = torch.tensor(np.stack([ramp, ramp / 4]), dtype=torch.float32)
    torch.testing.assert_close(images(data)[:, 0, 1:], expected[:, 1:], atol=0.005, rtol=0)

    stored = Preprocessing(**json.loads(json.dumps(asdict(data.preprocessing))))
    assert torch.equal(torch.from_numpy(stored.array(tmp_path / "dark/0.tif")), images(data)[1])
    with Image.open(tmp_path / "dark/0.tif") as picture:
        assert torch.equal(stored.transform()(picture), images(data)[1])


def test_deep_pictures_that_use_their_range_stay_as_a_viewer_shows_them(tmp_path):
    write(tmp_path, a=np.full((8, 8), 6553, "u2"), b=np.full((8, 8), 52428, "u2"))
    data = ImageFolderDataModule(tmp_path, 8, **UNCHANGED)
    assert images(data)[:, 0, 0, 0].tolist() == pytest.approx([0.1, 0.8], abs=0.003)


def test_dim_pictures_of_8_bits_get_a_warning(tmp_path):
    write(tmp_path, a=np.full((8, 8, 3), 15, "u1"), b=np.full((8, 8, 3), 3, "u1"))
    with pytest.warns(PROMWarning, match="reaches 15 of 255"):
        ImageFolderDataModule(tmp_path, 8).train_dataloader()


@pytest.mark.parametrize("augmentation", ["paper", "light", "none"])
@pytest.mark.parametrize("size", [(16, 48), (48, 16)])
def test_a_size_that_is_not_square_keeps_the_whole_picture(tmp_path, size, augmentation):
    pixels = np.random.default_rng(0).integers(0, 256, size, dtype="u1")
    write(tmp_path, a=pixels, b=pixels.repeat(2, 0).repeat(2, 1))
    data = ImageFolderDataModule(
        tmp_path, size, augmentation=augmentation, crop_ratio=1, **UNCHANGED
    )
    assert torch.equal(images(data)[0, 0], torch.from_numpy(pixels) / 255)
    assert next(iter(data.train_dataloader()))[0].shape == (2, 1, *size)
    assert Preprocessing(**json.loads(json.dumps(asdict(data.preprocessing)))) == data.preprocessing


@pytest.mark.parametrize("size", [32, 160])
def test_wide_pictures_are_kept_whole_by_default(tmp_path, size):
    left = np.zeros((40, 160), "u1")
    left[:, :40] = 255  # which a centre crop would never see
    write(tmp_path, left=left, right=left[:, ::-1])
    data = ImageFolderDataModule(tmp_path, size, **UNCHANGED)
    assert images(data)[0, 0, :, : size // 5].min() == 1
    assert images(data)[0].mean() == pytest.approx(0.25, abs=0.01)
    assert torch.equal(
        torch.from_numpy(data.preprocessing.array(tmp_path / "left/0.tif")), images(data)[0]
    )
    assert all(batch.amax((1, 2, 3)).min() == 1 for batch, _ in data.train_dataloader())
    assert images(ImageFolderDataModule(tmp_path, size, squash=False, **UNCHANGED)).max() == 0


@pytest.mark.parametrize(
    ("size", "augmentation", "mirrors"),
    [(16, "auto", False), (136, "auto", False), (16, "light", True), (16, "paper", True)],
)
def test_pictures_are_mirrored_only_when_asked(tmp_path, size, augmentation, mirrors):
    ramp = np.arange(0, 256, 4, dtype="u1")[None].repeat(64, 0)
    write(tmp_path, a=ramp, b=ramp)
    data = ImageFolderDataModule(tmp_path, size, augmentation=augmentation, **UNCHANGED)
    loader = data.train_dataloader()
    seen = torch.cat([batch for _ in range(10) for batch, _ in loader])
    left, right = (half.mean((1, 2, 3)) for half in seen.chunk(2, dim=3))
    assert (left > right).any() == mirrors


def test_dim_deep_pictures_are_refused_for_a_model_without_their_range(tmp_path):
    write(tmp_path, a=np.full((8, 8), 4095, "u2"), b=np.full((8, 8), 819, "u2"))
    facts = Description(preprocessing=Preprocessing(8, 8, [0], [1]))
    data = ImageFolderDataModule(tmp_path, val_fraction=0)
    data.follow(facts)
    with pytest.raises(PROMError, match="value_range"):
        images(data)
    data = ImageFolderDataModule(tmp_path, val_fraction=0, value_range=(0, 4095))
    data.follow(facts)
    assert images(data)[:, 0, 0, 0].tolist() == pytest.approx([1, 0.2])


@pytest.mark.skipif(sys.platform != "linux", reason="only there do workers know who signals them")
def test_workers_last_for_the_run_and_outlive_a_signal_to_the_job(photos):
    loader = ImageFolderDataModule(photos, 8, num_workers=1).train_dataloader()
    others = set(multiprocessing.active_children())

    def epoch(seed):
        torch.manual_seed(seed)
        return next(iter(loader))[0]

    first = epoch(0)
    [worker] = set(multiprocessing.active_children()) - others
    subprocess.run(f"kill -TERM {worker.pid}; kill -INT {worker.pid}", shell=True, check=True)
    assert not torch.equal(epoch(1), first)
    assert torch.equal(epoch(0), first)  # so a resumed run sees what an unbroken one does
    assert set(multiprocessing.active_children()) - others == {worker}


def test_a_models_crop_ratio_and_interpolation_are_followed(photos):
    data = ImageFolderDataModule(photos, 19, crop_ratio=0.95, interpolation="bicubic")
    theirs = ImageClassification(
        crop_size=19, resize_size=20, interpolation=InterpolationMode.BICUBIC
    )
    with Image.open(photos / "train/blue/0.png") as picture:
        torch.testing.assert_close(images(data)[0], theirs(picture))
    assert data.preprocessing.crop_ratio == 0.95


def test_one_channel_is_the_pictures_brightness(tmp_path):
    write(tmp_path, green=np.full((8, 8, 3), (0, 255, 0), "u1"), grey=np.full((8, 8), 51, "u1"))
    data = ImageFolderDataModule(tmp_path, 8, channels=1, val_fraction=0)
    expected = [(value - 0.449) / 0.226 for value in (0.587, 0.2)]
    assert images(data)[:, :, 0, 0].flatten().tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "arguments",
    [
        {"image_size": (8, 8, 8)},
        {"image_size": (8, 800)},
        {"crop_ratio": 87.5},
        {"channels": 4},
        {"value_range": (5, 5)},
        {"mean": [0.5]},
    ],
    ids=str,
)
def test_mistakes_are_named(photos, arguments):
    with pytest.raises(PROMError, match=next(iter(arguments))):
        ImageFolderDataModule(photos, **arguments)


@pytest.mark.parametrize(
    ("allowed", "slurm", "devices", "workers"),
    [
        (2, {}, 1, 0),
        (6, {}, 1, 5),
        (None, {}, 1, 8),  # macOS and Windows, which do not tell
        (32, {}, 8, 3),
        (6, {"NTASKS": "4", "LOCALID": "0"}, 4, 5),
        (32, {"NTASKS": "4", "LOCALID": "0", "CPUS_PER_TASK": "6"}, 4, 5),
        (16, {"NTASKS": "1", "LOCALID": "0", "CPUS_PER_TASK": "16"}, 4, 3),
    ],
)
def test_workers_take_the_spare_cores(photos, monkeypatch, allowed, slurm, devices, workers):
    data = ImageFolderDataModule(photos, 8)
    data.trainer = trainer(devices=devices)
    monkeypatch.setattr("multiprocessing.get_start_method", lambda **_: "spawn")
    monkeypatch.setattr(os, "cpu_count", lambda: 32)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(allowed), raising=False)
    if allowed is None:
        monkeypatch.delattr(os, "sched_getaffinity")
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    loader = data.train_dataloader()
    assert loader.num_workers == workers
    assert pickle.loads(pickle.dumps(loader.dataset))[0].pixels.shape == (3, 8, 8)  # as spawn does
