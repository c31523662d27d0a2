"""Inputs that show a class seldom or never, and photos that are also scored."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from lightning_prom import PROMError, export_onnx, load_packed, save_packed
from lightning_prom.export.calibration.agreement import judge, judge_translation
from lightning_prom.export.calibration.inputs import Input
from lightning_prom.export.ops import TABLE
from lightning_prom.models.description import Description
from lightning_prom.runtime import container, ops
from tests.export.engine.support import ready, small_network
from tests.export.test_calibration import RAW, by_brightness, outputs

LABELS = ["dark", "grey", "lit"]


def pixels_of(labels):
    noise = np.random.default_rng(0).integers(0, 30, (len(labels), 4, 4, 3))
    return (noise + np.array([0, 150, 220])[labels, None, None, None]).astype(np.uint8)


def inputs_of(labels):
    return pixels_of(labels).transpose(0, 3, 1, 2).astype(np.float32) / 255


def write(folder, labels, by_class=False):
    paths = [Path(folder, LABELS[k] * by_class, f"{n}.bmp") for n, k in enumerate(labels)]
    for path, pixels in zip(paths, pixels_of(labels), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    return paths


@pytest.fixture
def source():
    return save_packed(by_brightness(0.3, 0.8), "own.safetensors", labels=LABELS, **RAW)


@pytest.mark.parametrize("path", ["m.safetensors", "m.onnx"])
def test_classes_that_no_photo_shows_are_kept(prom, source, path):
    write("photos", [0] * 30)
    status, said, _ = prom("export", source, path, "--calibrate", "photos")
    assert (status, "grey" in said, "lit" in said) == (0, True, True)
    assert outputs(path, inputs_of([0, 1, 2])).argmax(1).tolist() == [0, 1, 2]


def test_they_are_kept_by_a_model_that_records_nothing():
    path = save_packed(by_brightness(0.3, 0.8), "m", calibrate=inputs_of([0] * 30))
    assert outputs(path, inputs_of([0, 1, 2])).argmax(1).tolist() == [0, 1, 2]


def test_a_rare_photo_is_found_in_a_flat_folder_that_is_larger_than_the_draw(monkeypatch):
    monkeypatch.setattr("lightning_prom.export.calibration.scales.MOST_INPUTS", 25)
    write("photos", [0] * 300 + [2] + [0] * 300)
    path = save_packed(by_brightness(0.01), "m", calibrate="photos", **RAW | {"activation": "none"})
    assert container.read(path).metadata["program"]["peak"] > 220 / 255


@pytest.mark.parametrize("form", ["paths", "a detector's batches"])
def test_other_forms_of_the_same_inputs_give_the_same_scales(form):
    labels = [0, 1, 2] * 10
    images = torch.from_numpy(inputs_of(labels))
    given = write("photos", labels) if form == "paths" else [([*images], [{}] * 30)]
    first, second = (
        container.read(save_packed(by_brightness(0.3, 0.8), "m", calibrate=inputs, **RAW))
        for inputs in (images, given)
    )
    assert first.metadata["program"] == second.metadata["program"]


def test_photos_that_are_scored_do_not_fix_the_scales(prom, source):
    write("photos", [0, 1, 2] * 10, by_class=True)
    arguments = "--calibrate", "photos", "--data", "photos", "--force"
    assert "from 24 photos" in prom("export", source, "m.safetensors", *arguments)[1]
    assert "from 30" in prom("export", source, "m.safetensors", *arguments, "--val-fraction", 1)[1]
    assert "fixed its scales" in container.read("m.safetensors").metadata["measured_on"]


def test_a_tables_columns_can_be_named(prom, source):
    labels = [0, 1, 2] * 5
    paths = write("photos", labels)
    rows = (f"{path},{LABELS[k]},{LABELS[k - 1]}\n" for path, k in zip(paths, labels, strict=True))
    Path("t.csv").write_text("file,second,first\n" + "".join(rows))
    arguments = "export", source, "m.safetensors", "--label-column", "second"
    assert "--data" in prom(*arguments)[2]
    assert "top-1 is 100.00%" in prom(*arguments, "--data", "t.csv")[1]


def test_onnx_from_a_file_with_fixed_scales_is_compared_with_it(prom, monkeypatch):
    network = ready(nn.Sequential(nn.Conv2d(3, 4, 1), nn.Sigmoid()))
    fixed = save_packed(network, "fixed.safetensors", calibrate=torch.randn(20, 3, 4, 4))
    assert prom("export", fixed, "right.onnx")[0] == 0
    monkeypatch.setitem(TABLE, ops.Sigmoid, TABLE[ops.Sigmoid]._replace(onnx=TABLE[ops.SiLU].onnx))
    assert "is off by" in " ".join(prom("export", fixed, "wrong.onnx")[2].split())
    with pytest.raises(PROMError, match="is off by"):
        export_onnx(load_packed(fixed, network), "wrong.onnx")
    assert not Path("wrong.onnx").exists()


def test_rounding_noise_in_a_thousand_logits_is_no_fault_of_the_translation():
    generator = np.random.default_rng(0)

    def noisy(share):
        bias = share * generator.standard_normal(1000)  # much of it is the same for all images
        return lambda logits: logits + bias

    logits = generator.standard_normal((20, 1000))
    judge_translation(noisy(0), noisy(0.06), noisy(0.1), logits)
    with pytest.raises(PROMError, match="is off by"):
        judge_translation(noisy(0), noisy(0.06), noisy(0.6), logits)


def test_labels_may_be_an_array_as_scikit_learn_has_them():
    path = save_packed(small_network(), "m", labels=np.array([*"abcdefg"]))
    assert container.read(path).metadata["labels"] == [*"abcdefg"]


@pytest.mark.parametrize("export", [save_packed, export_onnx])
def test_a_logit_that_stays_near_zero_is_no_reason_to_refuse(export):
    network, images = small_network(), 1 + torch.rand(30, 3, 12, 12) / 10
    network[-1].bias[0] -= network(images)[:, 0].mean()
    path = export(network, "m.onnx" if export is export_onnx else "m", calibrate=images)
    np.testing.assert_allclose(outputs(path, images.numpy()), network(images), atol=0.02)


def test_a_score_beside_large_coordinates_is_judged_by_its_own_size():
    generator = np.random.default_rng(0)
    rows = generator.random((30, 1, 1, 5), np.float32) * [400, 400, 400, 400, 1]
    inputs = [Input(0, row.view, {}) for row in rows]
    with pytest.raises(PROMError, match="at index 4"):
        judge(lambda x: x[0, 0], lambda x: x[0, 0] + 7, inputs, Description(), [])
