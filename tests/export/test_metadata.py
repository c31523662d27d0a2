"""No export guesses how a photo is prepared, and a user can say how."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from PIL import Image
from torch import nn
from torchvision.transforms import v2

from lightning_prom import Engine, PROMError, PROMWarning, export_onnx, load_packed, save_packed
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime import Model, container
from tests.export.engine.support import ready, small_network
from tests.support import resealed

LABELS = list("abcdefg")
PLAIN = {"image_size": (18, 22), "mean": (0, 0, 0), "std": (1, 1, 1), "squash": True}
FLAGS = ("--image-size", 18, 22, "--mean", 0, 0, 0, "--std", 1, 1, 1)


@pytest.fixture
def photo():
    pixels = np.random.default_rng(0).integers(0, 256, (3, 3, 3), np.uint8)
    Image.fromarray(pixels).resize((66, 30)).save("photo.png")
    return "photo.png"


def shares_in_pytorch(photo, *steps):
    pixels = v2.Compose([*steps, v2.PILToTensor()])(Image.open(photo))
    return dict(
        zip(LABELS, small_network()(pixels[None] / 255).softmax(1)[0].tolist(), strict=True)
    )


def described(**facts):
    attach(network := small_network(), Description(**facts))
    return network


def test_photos_are_refused_everywhere_without_preprocessing(prom, photo):
    network = described(input_shape=(3, 18, 22))
    path = save_packed(network, "m.safetensors")
    assert Model(path).preprocessing is None
    assert Model(path)(np.ones((1, 3, 18, 22))).shape == (1, 7)
    with pytest.raises(PROMError, match=r"save_packed\(model, path, image_size="):
        Model(path).predict(photo)
    status, _, error = prom("predict", path, photo)
    assert (status, "--mean" in error) == (2, True)
    assert prom("export", path, "c", "--format", "c")[0] == 0
    assert "MODEL_TAKES_PIXELS 0" in Path("c/sizes.h").read_text()
    assert not Path("c/index.html").exists()
    assert "3×18×22" in prom("benchmark", path, "--seconds", 0)[1]


def test_an_unknown_size_is_not_guessed(prom):
    path = save_packed(small_network(), "m.safetensors")
    assert container.read_metadata(path)["energy_uj_45nm"] is None
    assert "--image-size" in prom("benchmark", path)[2]
    with pytest.raises(PROMError, match="input_size="):
        export_onnx(small_network(), "m.onnx")


def test_a_released_file_without_preprocessing_gives_what_it_gave(prom, photo):
    content = save_packed(small_network(), "new", activation="softmax").read_bytes()
    Path("old").write_bytes(resealed(lambda _, m: m.update(preprocessing=None))(content))
    imagenet = save_packed(
        described(preprocessing=Preprocessing()), "imagenet", activation="softmax"
    )
    with pytest.warns(PROMWarning, match="ImageNet's values"):
        assert Model("old").predict(photo) == Model(imagenet).predict(photo)
    assert prom("predict", "old", photo)[1] == prom("predict", imagenet, photo)[1] != ""


def test_given_facts_prepare_a_photo_as_the_users_own_transform_does(prom, photo):
    expected = shares_in_pytorch(photo, v2.Resize((18, 22)))
    facts = {"labels": LABELS, "activation": "softmax", **PLAIN}
    assert dict(Model(save_packed(small_network(), "m", **facts)).predict(photo, 7)) == (
        pytest.approx(expected, abs=1e-4)
    )
    export_onnx(small_network(), "m.onnx", **facts)
    [result] = json.loads(prom("predict", "m.onnx", photo, "--top", 7, "--format", "json")[1])
    found = {guess["label"]: guess["probability"] for guess in result["predictions"]}
    assert found == pytest.approx(expected, abs=1e-4)


def test_prom_export_gives_the_facts_to_a_file_of_the_users_own_network(prom, photo):
    save_packed(small_network(), "bare.safetensors")
    Path("names.txt").write_text("\r\n".join([*LABELS, "", ""]), "utf-8-sig")
    options = (*FLAGS, "--resize", 24, "--labels-file", "names.txt", "--activation", "softmax")
    assert prom("export", "bare.safetensors", "m.safetensors", *options)[0] == 0
    expected = shares_in_pytorch(photo, v2.Resize(24), v2.CenterCrop((18, 22)))
    assert dict(Model("m.safetensors").predict(photo, 7)) == pytest.approx(expected, abs=1e-4)
    assert load_packed("m.safetensors", small_network()).info.labels == LABELS
    wrong = prom("export", "bare.safetensors", "x.safetensors", "--labels", "a", "b")
    assert "2 labels for 7 outputs" in wrong[2]


def test_what_is_not_given_stays_and_a_stale_accuracy_goes():
    steps = Preprocessing(14, 16, interpolation="bicubic")
    network = described(preprocessing=steps, accuracy=0.9)
    same = load_packed(save_packed(network, "m", image_size=14), small_network()).info
    assert (same.preprocessing, same.accuracy) == (steps, 0.9)
    larger = load_packed(save_packed(network, "m", image_size=28), small_network()).info
    assert larger.preprocessing == Preprocessing(28, 32, interpolation="bicubic")
    assert larger.accuracy is None
    facts = {"mean": [0] * 3, "std": torch.ones(3), "squash": False}
    seen = save_packed(described(input_shape=(3, 18, 22)), "m", **facts)
    assert Model(seen).preprocessing.input_size == (3, 18, 22)


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"mean": (0, 0, 0)}, "image_size and std"),
        (PLAIN | {"mean": (124, 116, 104)}, "by 255"),
        (PLAIN | {"mean": 0.5}, "list of numbers"),
        (PLAIN | {"mean": [0], "std": [1]}, r"cannot take inputs of size \(1, 18, 22\)"),
        ({"imagesize": 8}, "no option 'imagesize'.*image_size"),
        ({"labels": ["a"]}, "1 labels for 7 outputs"),
    ],
)
def test_facts_that_cannot_be_true_are_refused(facts, message):
    with pytest.raises(PROMError, match=message):
        save_packed(small_network(), "m", **facts)


@pytest.mark.parametrize("export", [save_packed, export_onnx])
@pytest.mark.parametrize("more", [{}, {"image_size": (18, 22)}, {"resize": (18, 22)}])
def test_a_crop_is_not_guessed(export, more):
    with pytest.raises(PROMError, match="squash=True"):
        export(described(input_shape=(3, 18, 22)), "m", mean=[0] * 3, std=[1] * 3, **more)


def test_the_command_guesses_no_crop_either(prom):
    command = ("export", save_packed(small_network(), "bare.safetensors"), "m.safetensors", *FLAGS)
    status, _, error = prom(*command)
    assert (status, "--squash" in error) == (2, True)
    assert prom(*command, "--no-squash")[0] == 0
    assert not Model("m.safetensors").preprocessing.squash


@pytest.mark.parametrize("export", [save_packed, export_onnx])
def test_a_file_does_not_name_the_folder_of_its_data(export):
    assert b"acme" not in export(described(data="acme", input_shape=(3, 9, 9)), "m").read_bytes()


def test_labels_follow_the_output_and_not_the_order_of_definition():
    class HeadFirst(nn.Module):
        def __init__(self):
            super().__init__()
            self.head, self.body = nn.Linear(5, 2), nn.Conv2d(3, 5, 1)

        def forward(self, x):
            return self.head(self.body(x).mean((2, 3)))

    assert Model(save_packed(ready(HeadFirst()), "m", labels=["a", "b"])).labels == ["a", "b"]


def test_onnx_keeps_the_terms_and_no_local_name_and_follows_its_input_size():
    facts = {"license": "research only", "data": "acme", "base": "acme.pth", "classes": LABELS}
    network = ready(nn.Conv2d(3, 7, 1))
    attach(network, Description(preprocessing=Preprocessing(14, 16), **facts))
    path = export_onnx(network, "m.onnx", (3, 28, 28))
    metadata = {entry.key: json.loads(entry.value) for entry in onnx.load(path).metadata_props}
    assert (metadata["license"], metadata["classes"]) == ("research only", LABELS)
    assert Preprocessing(**metadata["preprocessing"]) == Preprocessing(28, 32)
    assert b"acme" not in path.read_bytes()


def test_pixels_that_were_not_normalized_are_refused_with_the_range():
    network = described(preprocessing=Preprocessing(18, 18))
    model, engine = Model(save_packed(network, "m")), Engine(network)
    pixels = 255 * torch.rand(2, 3, 18, 18)
    for run in (lambda x: model(x.numpy()), lambda x: engine(x).numpy()):
        for wrong in (pixels, pixels - 128):
            with pytest.raises(PROMError, match=r"expects -2\.12 to 2\.64"):
                run(wrong)
        noise = torch.randn(2, 3, 18, 18)
        noise[0, 0, 0, 0] = torch.inf
        assert np.isnan(run(noise)).all(1).tolist() == [True, False]
