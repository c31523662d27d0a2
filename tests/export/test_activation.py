"""Outputs become probabilities only in the way that training made them so."""

import json
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from torch import nn

from lightning_prom import PROMError, PROMWarning, export_onnx, save_packed
from lightning_prom.runtime import Model
from tests.export.engine.support import ready
from tests.export.test_c_folder import EMULATOR, keep_only_the_portable_kernels, make, output_of
from tests.support import resealed

FACTS = {
    "labels": ["a", "b", "c"],
    "image_size": 4,
    "mean": [0] * 3,
    "std": [1] * 3,
    "squash": True,
}
FUNCTIONS = {"softmax": lambda x: x.softmax(0), "sigmoid": torch.sigmoid, "none": lambda x: x}


@pytest.fixture
def case():
    """A network, and its logits for photo.ppm."""
    network = ready(nn.Sequential(nn.Conv2d(3, 3, 4), nn.Flatten()))
    Image.new("RGB", (4, 4), "red").save("photo.ppm")
    return network, network(torch.tensor([1.0, 0, 0]).view(1, 3, 1, 1).expand(1, 3, 4, 4))[0]


def assert_guesses(guesses, values):
    assert [label for label, _ in guesses] == ["abc"[n] for n in values.argsort(descending=True)]
    assert dict(guesses) == pytest.approx(dict(zip("abc", values.tolist(), strict=True)), abs=1e-4)


@pytest.mark.parametrize("activation", FUNCTIONS)
def test_a_packed_file_and_the_command_follow_it(prom, case, activation):
    network, logits = case
    save_packed(network, "bare.safetensors", **FACTS)
    prom("export", "bare.safetensors", "model.safetensors", "--activation", activation)
    assert_guesses(Model("model.safetensors").predict("photo.ppm"), FUNCTIONS[activation](logits))
    [answer] = json.loads(prom("predict", "model.safetensors", "photo.ppm", "--format", "json")[1])
    key = "output" if activation == "none" else "probability"
    guesses = [(guess["label"], guess[key]) for guess in answer["predictions"]]
    assert_guesses(guesses, FUNCTIONS[activation](logits))


def test_an_unknown_one_gives_raw_outputs_and_an_earlier_file_softmax(case):
    network, logits = case
    path = save_packed(network, "model", **FACTS)
    with pytest.warns(PROMWarning, match="raw outputs"):
        assert_guesses(Model(path).predict("photo.ppm"), logits)
    path.write_bytes(resealed(lambda _, metadata: metadata.pop("activation"))(path.read_bytes()))
    assert_guesses(Model(path).predict("photo.ppm"), logits.softmax(0))
    with pytest.raises(PROMError, match="Did you mean 'softmax'"):
        save_packed(network, "model", activation="softmin")


@pytest.mark.parametrize("activation", ["sigmoid", None])
def test_an_onnx_file_carries_it(prom, case, activation, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)  # the older exporter is quicker
    network, logits = case
    export_onnx(network, "model.onnx", activation=activation, **FACTS)
    _, said, warned = prom("predict", "model.onnx", "photo.ppm", "--top", 1)
    assert said.endswith(
        f" {logits.max().sigmoid():.1%}\n" if activation else f" {logits.max():.4g}\n"
    )
    assert ("raw outputs" in warned) == (activation is None)


def test_a_c_folder_carries_it(prom, case):
    network, logits = case
    path = save_packed(network, "model.safetensors", activation="sigmoid", **FACTS)
    prom("export", path, "c", "--format", "c")
    keep_only_the_portable_kernels(Path("c"))
    make("CFLAGS=-O0")
    _, _, share, label = output_of(*EMULATOR, "c/example", "photo.ppm").split()
    assert label == "abc"[logits.argmax()]
    assert float(share) == pytest.approx(logits.max().sigmoid().item(), abs=1e-3)
