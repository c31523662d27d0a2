"""Padding as timm does it, and which inputs count as not normalized."""

import numpy as np
import pytest
import timm
import torch
from PIL import Image

from lightning_prom import PROMError
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import metadata_of


@pytest.mark.parametrize("crop_pct", [1.0, 0.875, None])
@pytest.mark.parametrize("size", [(160, 160), (96, 161)])
def test_a_timm_network_that_pads_gets_timms_input(crop_pct, size):
    record = {"crop_mode": "border", "crop_pct": crop_pct, "input_size": (3, *size)}
    network = timm.create_model("test_efficientnet", pretrained_cfg_overlay=record)
    network.pretrained_cfg["crop_pct"] = crop_pct
    theirs = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    ours = metadata_of(network).preprocessing
    for shape in ((50, 200), (333, 100), (64, 64), (75, 80), (33, 64)):
        picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (*shape, 3), np.uint8))
        torch.testing.assert_close(ours.transform()(picture), theirs(picture))
        torch.testing.assert_close(torch.from_numpy(ours.array(picture)), theirs(picture))


def test_a_grey_input_is_padded_with_its_mean():
    steps, picture = Preprocessing(4, 4, [0.2], [1], pad=True), Image.new("RGB", (8, 4), "white")
    for values in (steps.array(picture), steps.transform()(picture)):
        assert values[0, :, 0].tolist() == pytest.approx([0, 0.8, 0.8, 0], abs=1e-6)


def test_without_normalization_only_what_looks_like_raw_pixels_is_refused():
    grey, colour = Preprocessing(8, 8, [0], [1]), Preprocessing(8, 8, [0] * 3, [1] * 3)
    for steps, values in ((grey, [-80, 0]), (grey, [0.5, 90.25]), (colour, [0, 3000])):
        steps.check_values(np.array(values, np.float32))
    for steps, values in ((grey, [0, 255]), (colour, [0.5, 90.25]), (Preprocessing(), [-80, 0])):
        with pytest.raises(PROMError, match="Divide pixels by 255"):
            steps.check_values(np.array(values, np.float32))
