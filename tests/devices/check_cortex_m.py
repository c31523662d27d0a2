"""Runs examples/cortex_m under qemu, and compares its labels with the runtime's.

    python tests/devices/check_cortex_m.py [PACKED_FILE PHOTOS]

Without arguments, it takes a MobileNetV2-0.75 with a random head, and generated pictures.
"""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

import zoo
from lightning_prom import save_packed
from lightning_prom.runtime import Model
from lightning_prom.runtime.folders import image_files
from zoo.cli import export

MAKEFILE = Path(__file__).parents[2] / "examples/cortex_m/Makefile"
FRAME, MOST_FRAMES, FEW_FRAMES = (160, 120), 100, 3


def generated(folder):
    (photos := folder / "photos").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (20, 4, 4, 3))):
        Image.fromarray(pixels.astype(np.uint8)).resize(FRAME).save(photos / f"{number}.png")
    torch.manual_seed(0)
    network = zoo.load("prom-mobilenetv2-0.75", num_classes=5)
    torch.nn.init.normal_(network.classifier[-1].weight)
    own = save_packed(network, folder / "own", labels=[*"abcde"], activation="none", image_size=64)
    export.run([str(own), str(folder / "fixed.safetensors"), "--calibrate", str(photos)])
    return folder / "fixed.safetensors", photos


def labels_on_the_board(folder, level):
    subprocess.run(["make", "-s", "-C", folder / "c", "clean"], check=True)
    command = "make", "-s", "-f", MAKEFILE, "run", "FOLDER=c", f"OPTIMIZE={level}"
    run = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stderr.splitlines()


def check(folder, packed, photos):
    export.run([str(packed), str(folder / "c"), "--format", "c"])
    paths = [*image_files(photos)]
    paths = random.Random(0).sample(paths, min(len(paths), MOST_FRAMES))
    frames = np.stack([ImageOps.fit(Image.open(path).convert("RGB"), FRAME) for path in paths])
    frames.tofile(folder / "frames.rgb")
    labels = labels_on_the_board(folder, "-O2")
    # The portable kernels round as the Cortex-M's do. Others fuse multiplications and additions.
    for model in (Model(packed), Model(packed, kernels="portable")):
        wanted = [model.predict(frame)[0][0] for frame in frames]
        same = sum(a == b for a, b in zip(labels, wanted, strict=True))
        print(f"{same} of {len(frames)} labels are those of the {model.kernels} kernels.")
    assert same == len(frames) and len({*wanted}) > 1
    frames[:FEW_FRAMES].tofile(folder / "frames.rgb")
    for level in ("-O0", "-Og", "-O1", "-Os", "-O3"):
        assert labels_on_the_board(folder, level) == wanted[:FEW_FRAMES], level
        print(f"With {level}, it fits the board's flash and stack, and gives the same labels.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(Path(name), *(sys.argv[1:] or generated(Path(name))))
