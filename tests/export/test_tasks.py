"""Backbones, segmenters and detectors give PyTorch's outputs wherever they are exported to."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

from lightning_prom import (
    Engine,
    PROMError,
    export_onnx,
    load_packed,
    save_packed,
)
from lightning_prom.export.checking import named
from lightning_prom.runtime import Model
from tests.export.engine.support import images, ready
from tests.export.engine.test_lowering import Wired
from tests.export.tasks import NETWORKS, Detector, UNet, assert_all_agree, lraspp
from tests.export.test_c_folder import EMULATOR, keep_only_the_portable_kernels, make, output_of
from tests.export.test_onnx import current_exporter

FACTS = {"image_size": (12, 20), "mean": [0] * 3, "std": [1] * 3, "squash": True}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_runtime_and_the_engine_take_any_batch_and_size(name):
    network = ready(NETWORKS[name]())
    model, engine = Model(save_packed(network, "model"), threads=2), Engine(network)
    for batch in (images(5, 3, 12, 20), images(3, 3, 28, 8)):
        assert_all_agree(model(batch.numpy()), network(batch))
        assert_all_agree(engine(batch), network(batch))
    loaded = load_packed("model", NETWORKS[name]())
    assert_all_agree(loaded.requires_grad_(False)(batch), network(batch))


class Pair(NamedTuple):
    early: torch.Tensor
    late: torch.Tensor


def unpacked_size(m, x):
    height, width = x.shape[2:]
    return F.interpolate(F.max_pool2d(x, 2), (height, width), mode="bilinear", align_corners=True)


WIRINGS = {
    "size by name": unpacked_size,
    "size by axis": lambda m, x: F.interpolate(F.max_pool2d(x, 3, 2), (x.size(2), x.size(3))) + x,
    "fixed size": lambda m, x: F.interpolate(x, 7, mode="nearest-exact"),
    "broadcast": lambda m, x: m.c(F.adaptive_avg_pool2d(x, 1)) + x,
    "five maps": lambda m, x: torch.cat([x, m.b(x), x, m.c(x), F.relu(x)], 1),
    "flat parts": lambda m, x: torch.cat([x.mean((2, 3)), m.b(x).mean((2, 3))], 1).sigmoid(),
    "view as flatten": lambda m, x: (y := F.adaptive_avg_pool2d(x, 1)).view(y.size(0), -1),
    "rows": lambda m, x: x.flatten(2).transpose(1, 2).contiguous(),
    "product": lambda m, x: m.b(x).reshape(-1, 8, x.shape[-2] * x.shape[-1]),
    "flat length": lambda m, x: x.reshape(x.size(0), x.mean((2, 3)).shape[-1], -1),
    "side by side": lambda m, x: torch.cat([x, m.b(x)], dim=-1),
    "nested": lambda m, x: {"a": [x, {"b": m.b(x)}], "again": x},
}


@pytest.mark.parametrize("name", WIRINGS)
def test_a_wiring_of_maps_runs_without_pytorch(name):
    network, batch = ready(Wired(WIRINGS[name])), images(5, 6, 9, 11)
    assert_all_agree(Model(save_packed(network, "model"))(batch.numpy()), network(batch))


def test_a_named_tuple_becomes_a_dict():
    network, batch = ready(Wired(lambda m, x: Pair(x, late=m.b(x)))), images(5, 6, 4, 4)
    found = Model(save_packed(network, "model"))(batch.numpy())
    assert_all_agree(found, network(batch)._asdict())


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: F.interpolate(x, scale_factor=1.5),
        lambda m, x: F.interpolate(x, x.shape[-2:], mode="bicubic"),
        lambda m, x: F.interpolate(x, 3, mode="bilinear", antialias=True),
        lambda m, x: F.interpolate(x, (x.shape[3], x.shape[2])),
        lambda m, x: m.b(x.transpose(2, 3)),
        lambda m, x: x[:, :4].relu_() + m.b(x)[:, 4:],
        lambda m, x: (y := x.flatten(2)).reshape(y.shape[-2:][0], y.shape[:-1][-2], -1).sin(),
        lambda m, x: F.interpolate((y := x.flatten(2))[..., ::2], y.shape[2:]),
    ],
)
def test_what_the_kernels_lack_is_left_to_pytorch(wiring):
    network, batch = ready(Wired(wiring)), images(5, 6, 9, 11)
    assert_all_agree(Engine(network)(batch), network(batch))
    with pytest.raises(PROMError, match="holds no program"):
        Model(save_packed(network, "model"))


def test_maps_that_do_not_fit_are_refused_with_their_shapes():
    model = Model(save_packed(ready(UNet()), "model"))
    with pytest.raises(PROMError, match=r"concatenate maps of the shapes \(5, 5, 4\) and \(4, 6"):
        model(np.zeros((1, 3, 10, 8)))


def test_labels_are_counted_against_one_output_and_free_for_a_detector(prom):
    with pytest.raises(PROMError, match="2 labels for 3 outputs"):
        save_packed(ready(lraspp()), "model", labels=["road", "sky"])
    path = save_packed(ready(Detector()), "model.safetensors", **FACTS)
    assert prom("export", path, "named.safetensors", "--labels", "none", "red", "white")[0] == 0
    model = Model("named.safetensors")
    assert model.labels == load_packed("named.safetensors", Detector()).info.labels
    with pytest.raises(PROMError, match="bbox_regression, cls_logits, and none called logits"):
        model.predict(Image.new("RGB", (9, 9)))


class Everything(nn.ModuleDict):
    def forward(self, images):
        return {f"*/ $x model_{name}": network(images) for name, network in self.items()}


@pytest.mark.parametrize("is_older", [False, True])
def test_onnx_takes_any_batch_size_with_either_exporter(is_older, monkeypatch):
    if is_older:
        monkeypatch.setitem(sys.modules, "onnxscript", None)
    names = NETWORKS if is_older else ["U-Net", "SSDLite"]  # the current one is slow
    network = ready(Everything({name: NETWORKS[name]() for name in names}))
    session = onnxruntime.InferenceSession(export_onnx(network, "model.onnx", (3, 12, 20)))
    batch = images(5, 3, 12, 20)
    expected = named(network(batch))
    singly = [session.run(list(expected), {"images": image[None].numpy()}) for image in batch]
    together = session.run(list(expected), {"images": batch.numpy()})
    for found in (together, map(np.concatenate, zip(*singly, strict=True))):
        assert_all_agree(found, expected.values())


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    ("wiring", "remedy"),
    [
        (lambda m, x: [{"boxes": image} for image in x], "its backbone and its head"),
        pytest.param(lambda m, x: x.view(len(x), -1), r"x.shape\[0\]", marks=current_exporter),
    ],
)
def test_onnx_refuses_a_network_that_would_take_one_batch_size(wiring, remedy):
    with pytest.raises(PROMError, match=remedy):
        export_onnx(ready(Wired(wiring)), "model.onnx", (6, 2, 2))


def test_the_c_folder_gives_every_output_where_it_says(prom):
    network = ready(Everything({name: make() for name, make in NETWORKS.items()}))
    path = save_packed(network, "model.safetensors", **FACTS)
    assert prom("export", path, "c", "--format", "c")[0] == 0
    keep_only_the_portable_kernels("c")
    make("CFLAGS=-O0 -Wall -Wextra -Werror")
    pixels, paths = torch.randint(256, (5, 12, 20, 3)).byte(), [f"{n}.ppm" for n in range(5)]
    for picture, name in zip(pixels, paths, strict=True):
        Image.fromarray(picture.numpy()).save(name)
    lines = output_of(*EMULATOR, "c/example", *paths).splitlines()
    found = torch.tensor([[*map(float, line.split("\t")[1:])] for line in lines])

    outputs, start = named(network(pixels.permute(0, 3, 1, 2) / 255)), 0
    for number, (name, expected) in enumerate(outputs.items()):
        assert f"MODEL_START_{number} {start}\n" in Path("c/sizes.h").read_text()
        shape = " x ".join(map(str, (1, *expected.shape[1:])))
        assert f"{number} on: {name[1:]}, {shape}\n" in Path("c/README.txt").read_text()
        assert_all_agree(
            found[:, start : (start := start + expected[0].numel())], expected.flatten(1)
        )
    assert start == found.shape[1]
