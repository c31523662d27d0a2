"""A packed file gives what its network gives, without PyTorch."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch import nn

import zoo
from lightning_prom import Engine, PROMError, Scheme, load_packed, save_packed
from lightning_prom.models.architectures import build
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime import Model, container, preprocessing, program
from lightning_prom.runtime.top_k import top_k
from tests.export.engine.support import (
    CONVOLUTION_OPTIONS,
    assert_agrees,
    images,
    ready,
    small_network,
)
from tests.relatives import mobilenet, resnet
from tests.support import CLASSES, ROOT, TinyNet, python

FIXTURES = ROOT / "tests" / "fixtures"


class Wired(nn.Module):
    def __init__(self, wiring):
        super().__init__()
        self.a, self.b, self.wiring = nn.Conv2d(6, 6, 1), nn.Conv2d(6, 6, 3, padding=1), wiring

    def forward(self, x):
        return self.wiring(self, self.a(x))


def after_a_layer(*modules, scheme=None):
    return ready(nn.Sequential(nn.Conv2d(6, 6, 1), *modules), scheme)


NETWORKS = {
    **{
        str(options): lambda options=options: ready(nn.Conv2d(6, 12, **options))
        for options in CONVOLUTION_OPTIONS
        if "padding_mode" not in options
    },
    "same padding": lambda: ready(timm.layers.Conv2dSame(6, 6, 3, 2)),
    "timm's norm": lambda: after_a_layer(timm.layers.ConvNormAct(6, 6, 3)),
    "frozen norm": lambda: after_a_layer(torchvision.ops.FrozenBatchNorm2d(6, eps=0.5)),
    "bare norm": lambda: after_a_layer(nn.BatchNorm2d(6, affine=False), nn.LeakyReLU(0.2)),
    "slope for each channel": lambda: after_a_layer(nn.PReLU(6, init=-0.5)),
    "ReLU6": lambda: after_a_layer(nn.ReLU6(), scheme=Scheme(prelu=False, per_channel=False)),
    "float layers": lambda: after_a_layer(
        torchvision.models.mobilenetv2.InvertedResidual(6, 6, 1, 3),
        timm.layers.Conv2dSame(6, 20, 3, 2, groups=2),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(20, 4)),
        scheme=Scheme(exclude=["1", "2", "5"]),
    ),
    "float stem": lambda: after_a_layer(nn.Conv2d(6, 6, 1), scheme=Scheme(exclude=["0"])),
    "pool": lambda: after_a_layer(nn.MaxPool2d((2, 3), padding=(1, 0))),
    "residual": lambda: after_a_layer(torchvision.models.mobilenetv2.InvertedResidual(6, 6, 1, 3)),
    "shared layer": lambda: ready(Wired(lambda m, x: F.relu(m.b(m.b(x)) + x))),
    "unused result": lambda: ready(Wired(lambda m, x: (m.b(x), m.a(x))[0])),
    **{
        kind.__name__: lambda kind=kind: after_a_layer(kind(), nn.Conv2d(6, 6, 1), kind())
        for kind in (nn.Hardsigmoid, nn.Hardswish, nn.Sigmoid, nn.SiLU)
    },
    "gate": lambda: after_a_layer(torchvision.ops.SqueezeExcitation(6, 3)),
    "timm's gate": lambda: after_a_layer(timm.layers.SqueezeExcite(6, gate_layer="hard_sigmoid")),
    "flattened curve": lambda: after_a_layer(
        nn.AdaptiveAvgPool2d(1), nn.SiLU(), nn.Flatten(), nn.Linear(6, 4), nn.Hardswish()
    ),
    "mean": lambda: ready(Wired(lambda m, x: x.mean((-1, -2)))),
    "mean that keeps its axes": lambda: ready(Wired(lambda m, x: torch.mean(x, [2, 3], True))),
}


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("name", NETWORKS)
def test_the_program_computes_what_the_network_does_at_any_size(name):
    network = NETWORKS[name]()
    model = Model(save_packed(network, "model"), threads=2)
    for batch in (images(5, 6, 9, 11), images(5, 6, 20, 8)):
        result = torch.from_numpy(model(batch.numpy()))
        assert_agrees(result, network(batch))
        assert torch.equal(result, Engine(network)(batch))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_file_of_any_precision_runs(dtype):
    network, batch = small_network().to(dtype), images(5, 3, 17, 22)
    result = Model(save_packed(network, "model"))(batch.double().numpy())
    assert_agrees(torch.from_numpy(result), network.float()(batch))


@pytest.mark.parametrize("threads", [2, 3, 70])
@pytest.mark.parametrize("make", [mobilenet, resnet])
def test_threads_that_share_one_image_give_the_bits_of_one_thread(make, threads, monkeypatch):
    monkeypatch.setattr(program, "SHARED_WORK", 0)
    path, batch = save_packed(ready(make()), "model"), images(4, 3, 61, 47).numpy()
    batch[3, 0, -1, -1] = np.nan
    shared = Model(path, threads)
    with ThreadPoolExecutor(2) as callers:
        results = list(callers.map(lambda image: shared(image[None])[0], [*batch] * 3))
    np.testing.assert_array_equal(results, [*Model(path)(batch)] * 3)


@pytest.mark.parametrize("name", ["torchvision/mobilenet_v3_small", "timm/efficientnet_b0"])
def test_networks_with_gates_run_wholly_in_c(name):
    assert Engine(ready(build(name, 3))).in_pytorch == ()


def with_a_hook():
    network = after_a_layer()
    network[0].register_forward_hook(lambda module, inputs, output: output - 1)
    return network


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: after_a_layer(nn.Softsign(), nn.SELU()), r"module '1' \(Softsign\)"),
        (lambda: after_a_layer(Wired(lambda m, x: x.sin())), r"'sin', as the module '1' \(Wired\)"),
        (lambda: ready(Wired(lambda m, x: {"logits": x, "loss": None})), "such as None"),
        (lambda: ready(Wired(lambda m, x: x.mean((1, 2)))), "'mean', as the forward of Wired"),
        (lambda: after_a_layer(Wired(lambda m, x: x if x.sum() else -x)), "trace the module '1'"),
        (with_a_hook, r"'0' \(QuantConv2d\) has a hook"),
    ],
)
def test_a_network_that_needs_pytorch_is_saved_without_a_program(build, cause):
    network, batch = build(), images(3, 6, 5, 5)
    with pytest.raises(PROMError, match=rf"holds no program.*{cause}.*Engine\(load_packed"):
        Model(save_packed(network, "model"))
    torch.testing.assert_close(load_packed("model", build())(batch), network(batch))


def test_version_1_is_sent_to_be_upgraded_and_then_runs():
    with pytest.raises(PROMError, match=r"version 1.*prom export"):
        Model(FIXTURES / "v1.safetensors")
    upgraded = save_packed(load_packed(FIXTURES / "v1.safetensors", TinyNet()), "model")
    assert container.read(upgraded).metadata["format_version"] == 3
    # v2.safetensors is such an upgrade. Never write it again.
    for model in (Model(upgraded), Model(FIXTURES / "v2.safetensors")):
        logits = model(np.linspace(-2, 2, 2 * 3 * 8 * 8).reshape(2, 3, 8, 8))
        expected = json.loads((FIXTURES / "v1.json").read_text())["logits"]
        np.testing.assert_allclose(logits, expected, atol=0.02)
        assert (model.labels, model.preprocessing.input_size) == (CLASSES, (3, 8, 8))


sizes = st.integers(4, 40) | st.tuples(st.integers(4, 40), st.integers(4, 40))


@settings(max_examples=60)
@given(
    sizes,
    sizes,
    st.sampled_from([((0.4, 0.5, 0.6), (0.3, 0.2, 0.1)), ((0.45,), (0.25,))]),
    st.sampled_from(["bilinear", "bicubic"]),
    st.tuples(st.integers(1, 70), st.integers(1, 70)),
    st.sampled_from(["RGB", "RGBA", "L", "P"]),
)
def test_preprocessing_gives_the_bits_of_trainings(crop, resize, moments, filter, size, mode):
    pixels = np.random.default_rng(0).integers(0, 256, (*size, 4), np.uint8)
    picture = Image.fromarray(pixels).convert(mode)
    training = Preprocessing(crop, resize, *moments, filter)
    array = preprocessing.Preprocessing(**asdict(training)).array(picture)
    assert array.dtype == np.float32
    np.testing.assert_array_equal(array, training.transform()(picture))


def test_predict_gives_the_networks_probabilities_and_imports_no_torch(photos):
    name, photo = "prom-mobilenetv2-1.5:tinyimagenet", photos / "val/red/0.png"
    script = """
import json
from lightning_prom.runtime import Model
print(json.dumps(Model(sys.argv[1]).predict(sys.argv[2], top=3)))
assert not {"torch", "safetensors"} & set(sys.modules)
"""
    guesses = json.loads(python(script, name, photo))
    network = zoo.load(name)
    shares = network(network.info.transform()(Image.open(photo))[None]).softmax(1)[0]
    assert [share for _, share in guesses] == pytest.approx(shares.topk(3)[0].tolist(), abs=0.03)
    assert guesses[0][0] == network.info.labels[shares.argmax()]


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model: model("photo.jpg"), "call predict"),
        (lambda model: model(np.zeros((1, 3, 9, 9), np.uint8)), "floating-point"),
        (lambda model: model(np.zeros((3, 9, 9))), r"image\[None\]"),
        (lambda model: model(np.zeros((1, 9, 9, 3))), "takes 3 channels"),
        (lambda model: model(np.zeros((1, 3, 2, 9))), "too small"),
        (lambda model: model.predict("absent.jpg"), "absent.jpg"),
        (lambda model: model.predict([1]), "a path or a PIL image"),
        (lambda model: model.predict(np.zeros((9, 9, 3))), "uint8 pixels, not float64"),
        (lambda model: model.predict(np.zeros((3, 9, 9), np.uint8)), r"\(H, W, 3\)"),
        (lambda model: model.predict(np.zeros((9, 9, 4), np.uint8)), r":3\]"),
        (lambda model: model.predict(np.zeros((0, 9), np.uint8)), "1 to 65,535"),
        (lambda model: Model("prom-mobilenetv2-15"), "Did you mean"),
        (lambda model: model.predict("photo.jpg", top=0), "top must be"),
        (lambda model: Model("absent.safetensors"), "no file absent.safetensors"),
        (lambda model: Model("model", threads=0), "positive whole number"),
    ],
)
def test_bad_input_gets_a_reason(use, message):
    with pytest.raises(PROMError, match=message):
        facts = {"image_size": 9, "mean": [0] * 3, "std": [1] * 3, "squash": True}
        use(Model(save_packed(small_network(), "model", **facts)))


def test_the_memory_for_a_large_image_is_given_back():
    model = Model(save_packed(ready(nn.Conv2d(1, 16, 1)), "model"))
    small = np.ones((1, 1, 8, 8), np.float32)
    expected = model(small)
    model(np.ones((1, 1, 1100, 1100), np.float32))
    with model._runner.program.backend.workspace(0) as (workspace, _):
        assert workspace.size < 10_000
    np.testing.assert_array_equal(model(small), expected)


def test_outputs_that_are_not_numbers_are_no_prediction():
    with pytest.raises(PROMError, match="diverged"):
        top_k(np.array([1, np.nan]), None, 1, "softmax")
