"""What users do on a GPU, compared with the CPU. `make test-gpu` runs these.

With PROM_TEST_DEVICE=cpu they run without one, which checks the tests themselves.
"""

import copy
import os
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader

import zoo
from lightning_prom import PROMCallback, convert, distill, load_packed, save_packed
from lightning_prom.conversion.inspection import forget_float_weights
from lightning_prom.layers import quantized_layers
from lightning_prom.quantizers import int8, rounded
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet, taught
from tests.support import SMALLEST, TinyNet, UserModule, dataset, loader, trainer, write_photos
from tests.training.distillation import support

FOUND = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else None
DEVICE = os.environ.get("PROM_TEST_DEVICE", FOUND)
PRECISIONS = ["32", "bf16-mixed"]
ON_DEVICE = {"accelerator": DEVICE, "devices": 1, "enable_progress_bar": False}
DISTILLING = {"only_covered_classes": True, **ON_DEVICE}

pytestmark = [
    pytest.mark.skipif(DEVICE is None, reason="PyTorch finds no GPU"),
    # Each driver and version of PyTorch has remarks of its own.
    pytest.mark.filterwarnings("default", "error::lightning_prom.PROMWarning"),
]


def test_a_network_converted_on_the_device_gives_the_cpus_logits():
    network = as_if_trained(mobilenet())
    there = convert(copy.deepcopy(network).to(DEVICE))
    assert {parameter.device.type for parameter in there.parameters()} == {DEVICE}
    images = pictures(32)
    with torch.no_grad():
        given, wanted = there(images.to(DEVICE)).cpu(), convert(network)(images)
    assert (given - wanted).norm() < 0.1 * wanted.norm()  # a tie may round either way


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_fused_rounding_gives_the_plain_codes(dtype, layout):
    values = torch.randn(32, 96, 56, 56).to(DEVICE, dtype, memory_format=layout)
    codes, scale = int8(values)
    assert torch.equal(rounded(values, int8), (codes * scale).to(dtype))


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_callback_trains(precision):
    module = UserModule()
    trainer(PROMCallback(), max_epochs=15, precision=precision, **ON_DEVICE).fit(module, loader(64))
    images, labels = dataset(64)[:]
    assert any(quantized_layers(module))
    assert (module.cpu().eval()(images).argmax(1) == labels).float().mean() > 0.9


def test_a_compiled_network_gives_the_same_gradients():
    network, images = convert(TinyNet()).to(DEVICE).eval(), dataset(8)[:][0].to(DEVICE)
    network.features.train()
    gradients = [
        torch.autograd.grad(run(images).square().sum(), network.features[3].weight)[0]
        for run in (network, torch.compile(network, fullgraph=True))
    ]
    assert (gradients[0] - gradients[1]).norm() < 0.1 * gradients[0].norm()


def test_a_network_on_the_device_packs_as_on_the_cpu():
    forget_float_weights(network := convert(as_if_trained(mobilenet())))
    path = save_packed(copy.deepcopy(network).to(DEVICE), "model.safetensors")
    assert error(load_packed(path, mobilenet()), network) < 0.1


def test_prom_fit_learns(prom, photos):
    options = ["--data", photos, "--data.image_size", 32, "--data.batch_size", 8, "--epochs", 8]
    assert prom("fit", "--weights", SMALLEST, *options, "--device", DEVICE, "--out", "run")[0] == 0
    assert zoo.load("run").info.accuracy > 0.6


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("student", [mobilenet, regnet], ids=["relative", "unrelated"])
def test_a_student_learns(student, precision, monkeypatch):
    # A run of one step would give the warm start.
    monkeypatch.setattr(
        "lightning_prom.training.distillation.run.better_than_trained", lambda *_: None
    )
    teacher, options = taught(mobilenet()), {"precision": precision, **DISTILLING}
    early, late = (
        distill(teacher, support.loader(), student(), steps=steps, **options) for steps in (1, 120)
    )
    assert support.miss(late, teacher) < 0.8 * support.miss(early, teacher)


@pytest.mark.parametrize("width", [1.0, 2.0], ids=["annealed", "solved"])
def test_a_teacher_and_its_images_may_be_on_the_device_already(width):
    teacher = taught(mobilenet())
    there = copy.deepcopy(teacher).to(DEVICE), DataLoader(pictures(200, size=16).to(DEVICE), 16)
    brief = {"steps": 4, "lr_factor": 0.01}
    given = distill(*there, mobilenet(width), **brief, **DISTILLING)
    wanted = distill(teacher, support.loader(), mobilenet(width), **brief, **support.QUIET)
    assert support.miss(given, teacher) < 1.5 * support.miss(wanted, teacher)


def test_crops_of_folders_have_the_teachers_size_and_come_in_large_batches():
    shapes = []
    seen = LambdaCallback(
        on_train_batch_start=lambda _, __, batch, ___: shapes.append(batch[0].shape)
    )
    teacher, photos = support.described(taught(regnet())), write_photos(Path("photos"), 20)
    distill(teacher, photos, steps=8, callbacks=seen, **DISTILLING)
    assert shapes == [(16 if DEVICE == "cpu" else 128, 3, 16, 16)] * 8
