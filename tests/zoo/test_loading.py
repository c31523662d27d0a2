import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import zoo
from lightning_prom import (
    ImageClassifier,
    ImageFolderDataModule,
    PROMCallback,
    PROMError,
    convert,
    load_packed,
    save_packed,
)
from lightning_prom.models.architectures import BUILDERS
from tests.support import CLASSES, SMALLEST, TinyNet, UserModule, loader, rules, trainer
from zoo.registry import VARIANTS

VARIANT = "prom-mobilenetv2-1.5"
STARTER = f"{VARIANT}:tinyimagenet"


@pytest.mark.parametrize("read", [zoo.load, ImageFolderDataModule])
def test_an_empty_path_is_not_the_working_folder(read):
    save_packed(zoo.load(SMALLEST), "model.safetensors")
    with pytest.raises(PROMError, match="The path is empty"):
        read("")


def test_listing():
    assert zoo.list_models() == list(BUILDERS)
    assert zoo.list_models("prom-regnet*mf") == ["prom-regnetx-400mf", "prom-regnetx-800mf"]
    assert VARIANT in zoo.list_models(pretrained=True)


def test_a_bare_name_takes_the_best_set_and_says_which(caplog):
    caplog.set_level("INFO")
    best = f"{VARIANT}:{VARIANTS[VARIANT].weights[0].tag}"
    assert zoo.load(VARIANT).info.name == best
    assert best in caplog.text


def test_a_bundled_file_that_is_not_the_registrys_is_refused(monkeypatch):
    variant = VARIANTS[VARIANT]
    others = tuple(replace(weights, sha256="0" * 64) for weights in variant.weights)
    monkeypatch.setitem(VARIANTS, VARIANT, replace(variant, weights=others))
    with pytest.raises(PROMError, match="fails its SHA-256"):
        zoo.load(STARTER)


def test_a_variant_without_weights_lists_the_ways_to_get_some(monkeypatch):
    name = "prom-resnext50-32x4d"
    monkeypatch.setitem(VARIANTS, name, replace(VARIANTS[name], weights=()))
    with pytest.raises(
        PROMError, match=r"torchvision/resnext50_32x4d.*namespace.*pretrained=False"
    ):
        zoo.load(name)
    fresh = zoo.load(SMALLEST, pretrained=False)
    assert len(rules(fresh)) == 53
    assert (fresh.info.labels, fresh.info.accuracy, fresh.info.data) == (None, None, None)


@pytest.mark.parametrize(
    ("saved", "built"), [(STARTER, VARIANT), (VARIANT, STARTER), (VARIANT, None)]
)
def test_a_state_dict_of_any_set_loads_into_a_variant_with_its_own_activations(saved, built):
    one = UserModule(zoo.load(saved, 3)).eval()
    other = UserModule(zoo.load(built or VARIANT, 3, pretrained=bool(built))).eval()
    assert repr(one) != repr(other)
    other.load_state_dict(one.state_dict())
    images = torch.randn(2, 3, 32, 32)
    assert torch.equal(convert(other)(images), one(images))


def swap_by_hand(model):
    model.classifier[1] = torch.nn.Linear(1920, 200)
    return model


def train_by_hand(model):
    model(torch.randn(2, 3, 32, 32)).square().sum().backward()
    torch.optim.SGD(model.parameters(), lr=1e-3).step()
    return model


def train_in_a_users_module(model):
    trainer(PROMCallback(), max_steps=1).fit(UserModule(model), loader(), loader())
    return model


@pytest.mark.parametrize(
    "change",
    [lambda _: zoo.load(STARTER, 200), swap_by_hand, train_by_hand, train_in_a_users_module],
)
def test_old_labels_and_accuracy_are_not_reported_saved_or_published(change):
    model = change(zoo.load(STARTER))
    zoo.publish(model, "someone/model", dry_run="out")
    for info in (model.info, load_packed(save_packed(model, "model.safetensors")).info):
        assert (info.labels, info.accuracy, info.data) == (None, None, None)
        assert info.license == "imagenet-non-commercial-research"
    assert not any(b"goldfish" in path.read_bytes() for path in Path("out").iterdir())
    assert "model-index" not in Path("out/README.md").read_text()
    assert json.loads(Path("out/config.json").read_text())["base"] == STARTER


def test_loading_hashes_each_tensor_once_and_the_licence_needs_no_hash(monkeypatch):
    hashed = []
    monkeypatch.setattr("lightning_prom.models.info._hash", lambda t, d: hashed.append((id(t), d)))
    model = zoo.load(STARTER)
    assert model.info.license
    counts = Counter(hashed)
    head = {id(tensor) for tensor in model.classifier.parameters()}
    assert {count for (tensor, _), count in counts.items() if tensor not in head} == {1}


def test_casts_and_inference_keep_them():
    model = zoo.load(STARTER).to(memory_format=torch.channels_last)
    accuracy = model.info.accuracy
    model(torch.randn(2, 3, 32, 32))
    assert model.half().info.accuracy == accuracy is not None


def test_fine_tuning_brings_the_new_labels_and_accuracy(photos):
    data = ImageFolderDataModule(photos, 32, 8)
    model, run = zoo.load(STARTER, data.num_classes), trainer(PROMCallback(), max_epochs=3)
    run.fit(ImageClassifier(model), data)
    info = zoo.load(save_packed(model, "folder/model.safetensors").parent).info
    assert (info.labels, info.data, info.input_size) == (CLASSES, None, (3, 32, 32))
    assert model.info.data == "photos"  # which a file does not give away
    assert info.accuracy == pytest.approx(run.callback_metrics["val/top1"].item(), abs=1e-6)


def test_mistakes_are_named_without_a_request(hub):
    torch.save(TinyNet().state_dict(), "state.pt")
    torch.save(TinyNet(), "pickled.pt")
    cases = {
        "prom-mobilenetv2-15": "Did you mean 'prom-mobilenetv2-1.5'",
        f"{VARIANT}:imagenet": "Did you mean 'tinyimagenet'",
        "runs/best.ckpt": "no file runs/best.ckpt",
        ".": "holds no model.safetensors",
        "state.pt": "--model NAME --weights FILE",
        "pickled.pt": "not safe to read",
    }
    for source, message in cases.items():
        with pytest.raises(PROMError, match=message):
            zoo.load(source)
    assert not hub.requests


def test_a_bundled_set_keeps_the_name_of_its_data_when_it_is_saved_again():
    assert load_packed(save_packed(zoo.load(STARTER), "a.safetensors")).info.data == "Tiny-ImageNet"
