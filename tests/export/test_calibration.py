"""Files with fixed scales, from the command and from the library."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import zoo
from lightning_prom import PROMError, Scheme, convert, export_onnx, load_packed, save_packed
from lightning_prom.export.checking import named
from lightning_prom.export.onnx import session_for
from lightning_prom.layers import QuantLayer
from lightning_prom.runtime import Model, container
from tests.export import tasks, test_tasks
from tests.export.engine.support import ready, small_network
from tests.export.engine.test_lowering import Wired
from tests.relatives import mobilenet, resnet
from tests.runtime import test_model

FACTS = {"image_size": (12, 20), "mean": [0.5] * 3, "std": [0.25] * 3, "squash": True}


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
    assert "from 20 photos" in calibrated(prom, network)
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
    source = save_packed(small_network(nn.Softsign()), "own.safetensors", **FACTS)
    status, _, error = prom("export", source, "fixed.onnx", "--calibrate", "pictures")
    assert (status, "wholly in C" in error) == (2, True)


def test_onnx_rounds_only_the_weights_whose_sums_could_overflow(prom, pictures):
    spatial = nn.Conv2d(4, 2, 3, bias=False)
    codes = torch.randint(-1, 2, (2, 4, 3, 3))
    codes[0, 0], codes[1, :2] = 127, 127  # one loud input, and two that are neighbours
    front = nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Conv2d(4, 4, 1), nn.ReLU()
    end = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2, 5)
    network = convert(nn.Sequential(*front, spatial, *end)).eval()
    spatial.weight.data = codes / 127
    calibrated(prom, network, "fixed.onnx")
    stored = map(onnx.numpy_helper.to_array, onnx.load("fixed.onnx").graph.initializer)
    [found] = (array.astype(int) for array in stored if array.shape == codes.shape)
    assert (found[0] == codes[0].numpy()).all()
    assert (255 * (found[1, 0] + found[1, 1]) < 2**15).all()


RAW = {"image_size": 4, "mean": [0] * 3, "std": [1] * 3, "squash": True, "activation": "softmax"}


def by_brightness(*borders):
    """A classifier whose classes are divided at these mean brightnesses."""
    layers = nn.Conv2d(3, 1, 1, bias=False), nn.AdaptiveAvgPool2d(1), nn.Flatten()
    network = nn.Sequential(*layers, nn.Linear(1, len(borders) + 1))
    convert(network, Scheme(exclude=["3"], int8_pointwise=[])).eval().requires_grad_(False)
    network[0].weight.fill_(1 / 3)
    gain = 20 / borders[0]
    network[3].weight.copy_(gain * torch.arange(len(borders) + 1)[:, None])
    network[3].bias.copy_(-gain * torch.tensor([0, *borders]).cumsum(0))
    return network


def outputs(path, images):
    if str(path).endswith(".onnx"):
        return session_for(Path(path).read_bytes())(images)["logits"]
    return Model(path)(images)


@pytest.mark.parametrize("form", ["classes", "one folder", "tensor", "array", "loader", "dicts"])
def test_rare_classes_are_kept(form, monkeypatch):
    labels = np.repeat([0, 1, 2], [2000, 5, 5])
    noise = np.random.default_rng(0).integers(0, 30, (len(labels), 4, 4, 3))
    pixels = (noise + np.array([0, 150, 220])[labels, None, None, None]).astype(np.uint8)
    images = torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255
    if form in ("classes", "one folder"):
        for number, (picture, label) in enumerate(zip(pixels, labels, strict=True)):
            folder = Path("photos", str(label) * (form == "classes"))
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(picture).save(folder / f"{number}.bmp")
    if form != "one folder":  # as few are drawn as for a large network
        monkeypatch.setattr("lightning_prom.export.calibration.scales._WORK", 0)
    loader = DataLoader(TensorDataset(images, torch.from_numpy(labels)), 64)
    dicts = ({"label": y, "image": x} for x, y in loader)
    sources = {"tensor": images, "array": images.double().numpy(), "loader": loader, "dicts": dicts}
    export, path = (export_onnx, "m.onnx") if form == "loader" else (save_packed, "m")
    export(by_brightness(0.3, 0.8), path, calibrate=sources.get(form, "photos"), **RAW)
    assert outputs(path, images.numpy()).argmax(1).tolist() == labels.tolist()


@pytest.mark.parametrize("export", [save_packed, export_onnx])
def test_a_class_that_the_steps_are_too_coarse_for_is_refused(export):
    images = torch.rand(100, 3, 4, 4) / 1000
    images[:5] += 0.002
    images[-1] = torch.rand(3, 4, 4)
    with pytest.raises(PROMError, match=r"5 of the 6 inputs .* the class 'lit' lose it"):
        export(by_brightness(0.0015), "m", calibrate=images, labels=["dark", "lit"], **RAW)
    assert not Path("m").exists()


@pytest.mark.parametrize("kind", ["greys", "noisy greys", "copies", "copies saved again"])
def test_degenerate_photos_are_refused(prom, kind):
    generator = np.random.default_rng(0)
    photo, noise = (
        generator.integers(5, 250, (12, 20, 3)),
        generator.integers(-2, 3, (24, 12, 20, 3)),
    )
    greys = np.arange(5, 245, 10)[:, None, None, None] + 0 * noise
    kinds = {"greys": greys, "noisy greys": greys + noise, "copies": photo + 0 * noise}
    Path("pictures").mkdir()
    for number, picture in enumerate(kinds.get(kind, photo + noise)):
        Image.fromarray(picture.astype(np.uint8)).save(f"pictures/{number}.png")
    source = save_packed(small_network(), "own.safetensors", **FACTS)
    status, _, error = prom("export", source, "fixed.safetensors", "--calibrate", "pictures")
    assert (status, "blank or copies" in " ".join(error.split())) == (2, True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda images: images[:19], "has 19"),
        (lambda images: [], "has 0"),
        (lambda images: images[..., :8], r"model's shape \(3, 12, 20\)"),
        (lambda images: images * 255, "Divide pixels by 255"),
        (lambda images: images.astype(np.uint8), "floating-point"),
        (lambda images: np.where(images > 1.9, np.nan, images), "NaN"),
        (lambda images: images[0], r"\(N, C, H, W\)"),
        (lambda images: ["a.jpg"], "no photo a.jpg"),
        (lambda images: [("a.jpg", 1)], "without a tensor"),
        (lambda images: True, "not a bool"),
        (lambda images: "absent", "no folder absent"),
    ],
)
def test_unusable_inputs_are_named(pictures, change, message):
    with pytest.raises(PROMError, match=message):
        save_packed(small_network(), "m", calibrate=change(pictures), **FACTS)


def test_arrays_need_no_preprocessing(pictures):
    path = export_onnx(network := small_network(), "m.onnx", calibrate=pictures)
    assert distance(outputs(path, pictures), network(torch.from_numpy(pictures))) < 0.05


class SizesAndScores(nn.Module):
    def __init__(self, mixes):
        super().__init__()
        self.body, self.sizes, self.scores = (nn.Conv2d(3, 3, 1) for _ in range(3))
        self.mix = nn.Conv2d(6, 6, 1, groups=6, bias=False) if mixes else nn.Identity()

    def forward(self, images):
        features = self.body(images)
        joined = torch.cat([self.sizes(features), self.scores(features).sigmoid()], 1)
        return self.mix(F.interpolate(joined, scale_factor=2))


def test_small_outputs_beside_large_ones_are_right_in_onnx(prom, pictures):
    network = ready(SizesAndScores(mixes=False))
    network.sizes.bias += 400
    calibrated(prom, network, "fixed.onnx")
    errors = outputs("fixed.onnx", pictures) - network(torch.from_numpy(pictures)).numpy()
    assert np.abs(errors[:, 3:]).max() < 0.01


@pytest.mark.parametrize("export", [save_packed, export_onnx])
def test_a_small_output_that_fixed_scales_drown_is_refused(export, pictures):
    network = ready(SizesAndScores(mixes=True))
    network.body.bias.zero_()
    network.sizes.weight *= 20
    pictures[0] *= 20
    with pytest.raises(PROMError, match=r"off by \d+% at index [345] of its axis 1"):
        export(network, "m", calibrate=pictures)


def test_scales_outlive_loading_until_the_weights_or_the_input_change(prom, pictures):
    def program(path):
        return container.read(path).metadata["program"]

    calibrated(prom, small_network())
    loaded = load_packed("fixed.safetensors", small_network())
    assert program(save_packed(loaded, "again", labels=[*"abcdefg"])) == program(
        "fixed.safetensors"
    )
    kinds = {node.op_type for node in onnx.load(export_onnx(loaded, "again.onnx")).graph.node}
    assert "QuantizeLinear" in kinds and "ReduceMax" not in kinds
    with pytest.raises(PROMError, match="calibrate="):
        save_packed(loaded, "other", mean=[0] * 3)
    assert program(save_packed(loaded, "other", mean=[0] * 3, calibrate="pictures"))["peak"] == 4
    loaded[1].running_mean += 1
    assert "peak" not in program(save_packed(loaded, "changed"))


def test_a_rare_peak_is_not_clipped():
    """The second channel has the rare peak, and the classifier has a use for it."""
    layers = nn.Conv2d(2, 2, 1, bias=False), nn.Conv2d(2, 2, 1, bias=False)
    network = ready(nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten()))
    network[0].weight.copy_(2 * torch.eye(2)[..., None, None])  # whose mean magnitude is 1
    network[1].weight.copy_(torch.eye(2)[..., None, None])
    images = torch.rand(40, 2, 4, 4) * torch.tensor([1, 0.1])[:, None, None]
    images[:2, 1] = 1.5
    path = save_packed(network, "m", calibrate=images, activation="softmax")
    peak = container.read(path).metadata["program"]["steps"][0]["peak"]
    assert peak == pytest.approx(1.5, rel=0.02)
