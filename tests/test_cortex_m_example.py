"""The Python side of examples/cortex_m. tests/devices runs its firmware."""

import json
import sys

import numpy as np
import pytest
from PIL import Image

from examples.cortex_m import train
from examples.cortex_m.frames import frames_of
from lightning_prom.runtime import Model


@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_the_trained_network_fits_the_examples_board(monkeypatch, photos, prom):
    monkeypatch.setattr(sys, "argv", ["train.py", str(photos), "model.safetensors", "--epochs=1"])
    train.main()
    facts = json.loads(prom("info", "model.safetensors", "--format", "json")[1])
    assert facts["fixed_scales"] and "non-commercial" in facts["license"]
    assert facts["flash_bytes"] <= 283 * 1024 and facts["ram_bytes"] <= 83 * 1024

    pixels = np.random.default_rng(0).integers(0, 256, (110, 110, 3), np.uint8)
    Image.fromarray(pixels).save("photo.png")
    assert (frames_of(Model("model.safetensors"), ["photo.png"]) == pixels[7:-7, 7:-7]).all()
