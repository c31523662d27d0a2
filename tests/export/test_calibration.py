"""prom export --calibrate, and the files that it makes."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from PIL import Image
from torch import nn

import zoo
from lightning_prom import Scheme, convert, save_packed
from lightning_prom.export.checking import named
from lightning_prom.export.onnx import session_for
from lightning_prom.layers import QuantLayer
from lightning_prom.runtime import Model, container
from tests.export import tasks, test_tasks
from tests.export.engine.support import ready, small_network
from tests.export.engine.test_lowering import Wired
from tests.relatives import mobilenet, resnet
from tests.runtime import test_model

FACTS = {"image_size": (12, 20), "mean": [0.5] * 3, "std": [0.25] * 3}


@pytest.fixture
def pictures():
    """Twenty in pictures/, and their inputs."""
    Path("pictures").mkdir()
    pixels = np.random.default_rng(0).integers(0, 256, (20, 12, 20, 3), np.uint8)
    for number, picture in enumerate(pixels):
        Image.fromarray(picture).save(f"pictures/{number}.png")
    return ((pixels.transpose(0, 3, 1, 2) / 255 - 0.5) / 0.25).astype(np.float32)


def calibrated(prom, network, output="fixed.safetensors", *options):
    source = save_packed(network, "own.safetensors", **FACTS)
    status, said, error = prom("export", source, output, "--calibrate", "pictures", *options)
    assert status == 0, error
    return " ".join(said.split())


def distance(found, wanted):
    return np.linalg.norm(found - np.asarray(wanted)) / np.linalg.norm(wanted)


def test_a_file_computes_with_the_scales_that_it_records(prom, pictures):
    network = small_network()
    assert "from 10 photos, and tried 10 others" in calibrated(prom, network)
    program = container.read("fixed.safetensors").metadata["program"]
    peaks = [program["peak"], *(step["peak"] for step in program["steps"])]
    assert peaks[0] == pytest.approx(2)

    def with_its_peak(peak):
        def hook(layer, inputs, _):
            rounded = (inputs[0] * (127 / peak)).round().clamp(-127, 127) * (peak / 127)
            codes, scale = layer.quantized_weight()
            return layer._apply_weight(rounded, codes * scale, layer.bias)

        return hook

    for peak, step in zip(peaks, program["steps"], strict=False):
        if "layer" in step:
            network.get_submodule(step["layer"]).register_forward_hook(with_its_peak(peak))
    batch = np.concatenate([pictures / 50, pictures, pictures * 3])  # coarse, fitting and clipped
    found, wanted = Model("fixed.safetensors")(batch), network(torch.from_numpy(batch))
    assert np.median(np.abs(found - wanted.numpy())) < 1e-5
    assert distance(Model("own.safetensors")(batch), wanted) > 0.01


@pytest.mark.parametrize("make", [mobilenet, resnet])
def test_residual_networks_agree_and_keep_a_nan_to_its_image(prom, pictures, make, monkeypatch):
    monkeypatch.setattr("lightning_prom.runtime.program.SHARED_WORK", 0)
    calibrated(prom, ready(make(), Scheme(prelu=make is resnet)))
    pictures[3, 0, 0, 0] = np.nan
    found, own = Model("fixed.safetensors")(pictures), Model("own.safetensors")(pictures)
    assert np.isnan(found).all(1).tolist() == [n == 3 for n in range(20)]
    assert distance(found[4:], own[4:]) < 0.05
    shared = Model("fixed.safetensors", threads=2)
    np.testing.assert_array_equal([shared(image[None])[0] for image in pictures], found)


def six_channels(network):
    return nn.Sequential(ready(nn.Conv2d(3, 6, 1)), network)


EVERY_STEP = {
    **{name: lambda make=make: ready(make()) for name, make in tasks.NETWORKS.items()},
    **{name: lambda make=make: six_channels(make()) for name, make in test_model.NETWORKS.items()},
    **{
        name: lambda wiring=wiring: six_channels(ready(Wired(wiring)))
        for name, wiring in test_tasks.WIRINGS.items()
    },
}


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("name", EVERY_STEP)
def test_static_onnx_has_every_step(prom, pictures, name):
    calibrated(prom, network := EVERY_STEP[name](), "fixed.onnx")
    onnx.checker.check_model("fixed.onnx", full_check=True)
    found = session_for(Path("fixed.onnx").read_bytes())(pictures)
    wanted = named(network.eval()(torch.from_numpy(pictures)))
    assert [*found] == [*wanted]
    for key, output in found.items():
        assert output.shape == wanted[key].shape
        assert distance(output, wanted[key].numpy()) < 0.07


def test_onnx_runtime_runs_every_layer_of_static_onnx_in_integers(prom, pictures):
    calibrated(prom, network := ready(mobilenet()))
    assert prom("export", "fixed.safetensors", "fixed.onnx")[0] == 0
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = "fused.onnx"
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    onnxruntime.InferenceSession("fixed.onnx", options)
    kinds = [node.op_type for node in onnx.load("fused.onnx").graph.node]
    layers = sum(isinstance(module, QuantLayer) for module in network.modules())
    assert kinds.count("QLinearConv") + kinds.count("QGemm") == layers


def test_scales_outlive_another_export_and_publishing_but_not_other_preprocessing(prom, photos):
    name = "prom-mobilenetv2-1.5:tinyimagenet"
    assert prom("export", name, "fixed.safetensors", "--calibrate", photos)[0] == 0
    facts = json.loads(prom("info", "fixed.safetensors", "--format", "json")[1])
    assert (facts["fixed_scales"], facts["accuracy"]) == (True, None)
    prom("export", "fixed.safetensors", "again.safetensors", "--license", "mit")
    zoo.publish("fixed.safetensors", "me/fixed", dataset="other", dry_run="preview")
    paths = "fixed.safetensors", "again.safetensors", "preview/model.safetensors"
    first, *others = (container.read(path).metadata["program"] for path in paths)
    assert others == [first, first]
    status, _, error = prom("export", "fixed.safetensors", "x.safetensors", "--image-size", 32)
    assert (status, "--calibrate" in error) == (2, True)


def test_only_readable_training_photos_count(prom, pictures):
    shutil.copytree("pictures", "data/test")
    shutil.move("pictures", "data/train")
    Path("data/train/0.png").write_text("no picture")
    source = save_packed(small_network(), "own.safetensors", **FACTS)
    status, _, error = prom("export", source, "fixed.safetensors", "--calibrate", "data")
    assert (status, "0.png" in error, "has 19" in error) == (2, True, True)
    assert not Path("fixed.safetensors").exists()


def test_a_network_that_needs_pytorch_is_refused(prom, pictures):
    source = save_packed(small_network(nn.Tanh()), "own.safetensors", **FACTS)
    status, _, error = prom("export", source, "fixed.onnx", "--calibrate", "pictures")
    assert (status, "wholly in C" in error) == (2, True)


def test_onnx_rounds_only_the_weights_whose_sums_could_overflow(prom, pictures):
    spatial = nn.Conv2d(4, 2, 3, bias=False)
    codes = torch.randint(-1, 2, (2, 4, 3, 3))
    codes[0, 0], codes[1, :2] = 127, 127  # one loud input, and two that are neighbours
    spatial.weight.data = codes / 127
    front = nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Conv2d(4, 4, 1), nn.ReLU()
    end = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2, 5)
    network = convert(nn.Sequential(*front, spatial, *end)).eval()
    calibrated(prom, network, "fixed.onnx")
    stored = map(onnx.numpy_helper.to_array, onnx.load("fixed.onnx").graph.initializer)
    [found] = (array.astype(int) for array in stored if array.shape == codes.shape)
    assert (found[0] == codes[0].numpy()).all()
    assert (255 * (found[1, 0] + found[1, 1]) < 2**15).all()
