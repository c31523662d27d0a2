"""The examples on tiny generated data, from training to the packed file without PyTorch."""

import importlib
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_prom.runtime import Model
from tests.support import ROOT, SMALLEST, python

QUICK = ["--weights", SMALLEST, "--size", "48", "64", "--epochs", "2"]
BOX = "<xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax>"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


def scene(path, number):
    """A red square on blue, and where it is."""
    left, top = 8 + 8 * number, 30 - 6 * number
    image = Image.new("RGB", (96, 72), (40, 60, 200))
    image.paste((220, 30, 30), box := (left, top, left + 30, top + 30))
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path)
    return box


def figures(output):
    return [float(figure) for figure in re.findall(r"Test .*: ([\d.]+)%", output)]


def test_the_segmenter_scores_alike_in_pytorch_and_from_its_file(example, capsys):
    for split in ("train", "val", "test"):
        Path(f"CamVid/{split}annot").mkdir(parents=True)
        for number in range(4):
            mask = Image.new("L", (96, 72), 0)
            mask.paste(8, scene(Path(f"CamVid/{split}/{number}.png"), number))
            mask.paste(11, (0, 0, 96, 2))
            mask.save(f"CamVid/{split}annot/{number}.png")
    example("segmentation").main(["CamVid", *QUICK])
    in_pytorch, packed = figures(capsys.readouterr().out)
    assert packed == pytest.approx(in_pytorch, abs=0.5)
    assert packed > 0

    script = (
        f"sys.path.insert(0, {str(ROOT / 'examples')!r})\nimport on_device\non_device.main()\n"
        "assert 'torch' not in sys.modules"
    )
    lines = python(script, "segmenter.safetensors", "CamVid/test/0.png").splitlines()
    assert sum(float(line.split()[1][:-1]) for line in lines) == pytest.approx(100, abs=0.5)


def test_the_detectors_file_and_numpy_find_the_boxes_that_torchvision_finds(example, monkeypatch):
    for folder in ("Annotations", "ImageSets/Main"):
        Path("BCCD", folder).mkdir(parents=True)
    for number in range(4):
        box = BOX.format(*scene(Path(f"BCCD/JPEGImages/{number}.jpg"), number))
        cell = f"<annotation><object><name>WBC</name><bndbox>{box}</bndbox></object></annotation>"
        Path(f"BCCD/Annotations/{number}.xml").write_text(cell)
    for split in ("train", "val", "test"):
        Path(f"BCCD/ImageSets/Main/{split}.txt").write_text("0\n1\n2\n3\n")
    detection, modules = example("detection"), []
    network = detection.Detection.network
    monkeypatch.setattr(detection.Detection, "network", lambda m: network(modules.append(m) or m))
    detection.main(["BCCD", *QUICK])

    photos = detection.BCCD(Path("BCCD"), "test", (48, 64))
    model = Model("detector.safetensors")
    ours = example("on_device").detect(model, np.load("anchors.npy"), photos.photos[0])
    with torch.no_grad():
        [theirs] = modules[0].ssd.eval()([photos[0][0]])
    best = np.argsort(-ours["scores"])[:3]
    assert ours["scores"][best] == pytest.approx(theirs["scores"][:3].numpy(), abs=0.02)
    distances = np.abs(ours["boxes"][None] - theirs["boxes"][:3, None].numpy()).max(2)
    assert distances.min(1).max() < 1
    assert model.labels == detection.CLASSES


@pytest.mark.filterwarnings("ignore:.*`tensorboardX`", "ignore:The number of training batches")
def test_the_sensors_example_keeps_its_accuracy_from_training_to_c(example, prom, capsys):
    example("sensors").main(["--windows", "400", "--epochs", "4"])
    logged, packed = map(float, re.findall(r"Accuracy .*: ([\d.]+)%", capsys.readouterr().out))
    assert logged > 60 and packed == pytest.approx(logged, abs=3)
    assert prom("export", "movements.safetensors", "c", "--format", "c")[0] == 0
    subprocess.run(["make", "-s", "-C", "c", "CFLAGS=-O0"], check=True)
    said = subprocess.run(["c/example", "windows.npy"], capture_output=True, text=True, check=True)
    model = Model("movements.safetensors")
    wanted = [model.labels[n] for n in model(np.load("windows.npy")).argmax(1)]
    assert [line.split()[-1] for line in said.stdout.splitlines()] == wanted
