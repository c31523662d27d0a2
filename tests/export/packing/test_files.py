import copy
import cProfile
import errno
import hashlib
import json
import os
import pstats
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch
from torch import nn

import zoo
from lightning_prom import (
    ImageClassifier,
    PROMCallback,
    PROMError,
    Scheme,
    convert,
    load_packed,
    save_packed,
)
from lightning_prom.layers import quantized_layers
from lightning_prom.models.architectures import build
from tests.support import (
    CLASSES,
    ROOT,
    SMALLEST,
    TinyNet,
    loader,
    python,
    resealed,
    same_state,
    trained,
    trainer,
)
from zoo import load
from zoo.registry import VARIANTS

PATH = Path("model.safetensors")
FIXTURES = ROOT / "tests" / "fixtures"


def assert_same_codes_and_scales(one, other):
    for (_, a), (_, b) in zip(quantized_layers(one), quantized_layers(other), strict=True):
        (codes, scale), (other_codes, other_scale) = a.quantized_weight(), b.quantized_weight()
        assert torch.equal(codes.float(), other_codes)
        torch.testing.assert_close(scale.float(), other_scale, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    "scheme",
    [None, Scheme(per_channel=False, ternary_grouped=True), Scheme(exclude=["classifier"])],
)
@pytest.mark.parametrize(
    "form", [torch.float32, torch.float64, torch.float16, torch.bfloat16, "last"]
)
def test_save_load_save_keeps_codes_and_scales(scheme, form):
    model = trained(convert(TinyNet(), scheme))
    model.features[3].weight.data[0] = 0
    model = model.to(memory_format=torch.channels_last) if form == "last" else model.to(form)
    once = load_packed(save_packed(model, PATH), TinyNet())
    twice = load_packed(save_packed(once, PATH), convert(TinyNet(), scheme))
    assert_same_codes_and_scales(model, twice)
    assert torch.equal(twice.features[4].running_var, model.features[4].running_var.float())
    assert not twice.training


def test_a_network_that_checks_its_own_version_loads_from_any_file():
    name = "torchvision/mnasnet0_5"
    model = convert(build(name, 3))
    assert_same_codes_and_scales(load_packed(save_packed(model, "model.safetensors")), model)
    safetensors.torch.save_file(model.state_dict(), "plain.safetensors")
    assert_same_codes_and_scales(load("plain.safetensors", architecture=name), model)


def test_ten_times_the_depth_takes_ten_times_the_calls_to_load():
    def network(depth):
        blocks = (nn.Sequential(nn.Conv2d(2, 2, 1), nn.BatchNorm2d(2)) for _ in range(depth))
        return nn.Sequential(*blocks)

    def calls(depth):
        save_packed(convert(network(depth)), PATH)
        profile = cProfile.Profile()
        profile.runcall(load_packed, PATH, network(depth))
        return pstats.Stats(profile).total_calls

    assert calls(100) < 10.5 * calls(10)


def test_a_loaded_model_trains_on():
    model = load_packed(save_packed(convert(TinyNet()), PATH), TinyNet())
    run = trainer(max_epochs=8)
    run.fit(ImageClassifier(model, lr=0.03), loader(48, 8), loader(30))
    assert run.callback_metrics["val/top1"] > 0.9


def test_small_steps_of_a_plain_loop_flip_a_loaded_models_codes():
    layer = load_packed(save_packed(convert(TinyNet()), PATH), TinyNet()).features[9]
    codes, scale = layer.quantized_weight()
    layer.weight.data += 0.2 * scale * torch.randn_like(codes).sign()
    assert (layer.quantized_weight()[0] != codes).float().mean() > 0.05


def test_a_compiled_model_saves_as_itself():
    model = convert(TinyNet())
    assert (
        save_packed(torch.compile(model), "a").read_bytes() == save_packed(model, "b").read_bytes()
    )


def test_another_process_writes_the_same_bytes_and_reads_the_same_logits():
    torch.manual_seed(0)
    model = zoo.load(SMALLEST, 3, pretrained=False)
    save_packed(model, PATH, labels=CLASSES)
    python(f"""
import torch, zoo
from lightning_prom import load_packed, save_packed
torch.manual_seed(0)
save_packed(zoo.load("{SMALLEST}", 3, pretrained=False), "other.safetensors", labels={CLASSES})
torch.save(load_packed("{PATH}").features[:3](torch.ones(1, 3, 32, 32)), "output.pt")
""")
    assert Path("other.safetensors").read_bytes() == PATH.read_bytes()
    torch.testing.assert_close(
        torch.load("output.pt"), model.features[:3](torch.ones(1, 3, 32, 32))
    )


@pytest.mark.parametrize("variant", [v for v in VARIANTS.values() if v.paper], ids=lambda v: v.name)
def test_a_real_file_is_near_the_papers_nominal_size(variant):
    labels = [f"class number {index}" for index in range(1000)]
    size = save_packed(zoo.load(variant.name, pretrained=False), PATH, labels=labels).stat().st_size
    assert size / 1e6 <= variant.paper.size_mb * (1 if "resnext" in variant.name else 1.15)


def test_the_documented_format_can_be_read_without_this_package():
    model = convert(TinyNet())
    content = save_packed(model, PATH).read_bytes()
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    [text] = header["__metadata__"].values()
    metadata, tensors = json.loads(text), safetensors.numpy.load(content)

    digest = b"".join(name.encode() + b"\0" + tensors[name].tobytes() for name in sorted(tensors))
    assert hashlib.sha256(digest).hexdigest() == metadata["sha256"]
    blanked = text.replace(metadata["metadata_sha256"], "0" * 64)
    assert hashlib.sha256(blanked.encode()).hexdigest() == metadata["metadata_sha256"]
    shape = metadata["layers"]["features.3"]["shape"]
    codes = [int(b) // 3**place % 3 - 1 for b in tensors["features.3.codes"] for place in range(5)]
    weight = model.features[3].weight.detach().numpy()
    scale = np.abs(weight).mean(1, keepdims=True)
    assert (
        np.reshape(codes[: weight.size], shape) == np.clip(np.round(weight / scale), -1, 1)
    ).all()
    assert np.allclose(tensors["features.3.scale"], scale.flatten())


DAMAGE = {
    "not a safetensors": lambda _: b"",
    "not a safetensors file": lambda _: b"PK\3\4" + bytes(100),
    "truncated": lambda content: content[:-9],
    "truncated or damaged": lambda content: content[:200],
    "tensors do not match": lambda content: content[:-1] + bytes([content[-1] ^ 1]),
    "metadata does not match": lambda content: content.replace(b"green", b"GREEN"),
    "header claims": lambda content: (2**62).to_bytes(8, "little") + content[8:],
    "not one that save_packed wrote": lambda _: safetensors.torch.save({"a": torch.ones(1)}),
    "version 5.*Upgrade": resealed(lambda _, m: m.update(format_version=5)),
    "lacks the tensors features.1.bias": resealed(lambda t, _: t.pop("features.1.bias")),
    "network lacks: extra": resealed(lambda t, _: t.update(extra=torch.ones(1))),
    r"features.1.bias is \[9\]": resealed(
        lambda t, _: t.update({"features.1.bias": torch.ones(9)})
    ),
    "above 242": resealed(lambda t, _: t["features.3.codes"].fill_(255)),
    "positive number": resealed(lambda t, _: t["features.3.scale"].fill_(torch.nan)),
    "malformed": resealed(lambda _, m: m.update(scheme=[])),
    "one label for each": resealed(lambda _, m: m.update(labels=["one"])),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_named_and_nothing_is_half_loaded(cause):
    content = save_packed(convert(TinyNet()), PATH, labels=CLASSES).read_bytes()
    Path("damaged.safetensors").write_bytes(DAMAGE[cause](content))
    model = TinyNet()
    before = copy.deepcopy(model)
    with pytest.raises(PROMError, match=f"damaged.safetensors.*{cause}"):
        load_packed("damaged.safetensors", model)
    assert same_state(model, before)


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        ({}, "model=YourNetwork"),
        ({"architecture": SMALLEST, "num_classes": 10**12}, "num_classes must be"),
        ({"architecture": "os.system"}, "no PROM model"),
        ({"architecture": "timm/hf-hub:someone/repo"}, "no timm model"),
    ],
)
def test_only_known_architectures_of_sane_size_are_built(metadata, cause):
    content = save_packed(convert(TinyNet()), PATH).read_bytes()
    Path("other.safetensors").write_bytes(resealed(lambda _, m: m.update(metadata))(content))
    with pytest.raises(PROMError, match=cause):
        load_packed("other.safetensors")


def test_float_and_diverged_models_are_not_saved():
    with pytest.raises(PROMError, match="this one is float"):
        save_packed(TinyNet(), PATH)
    model = convert(TinyNet())
    model.features[3].weight.data[0, 0] = torch.nan
    with pytest.raises(PROMError, match=r"features\.3\.scale.*diverged"):
        save_packed(model, PATH)


def test_a_full_disk_leaves_the_earlier_file(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    earlier = save_packed(convert(TinyNet()), PATH).read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"model\.safetensors: No space left"):
        save_packed(convert(TinyNet()), PATH)
    assert [path.read_bytes() for path in Path().iterdir()] == [earlier]


def test_version_1_files_open_whole():
    """The fixtures are what version 1 wrote. Never write them again; add others beside them."""
    expected = json.loads((FIXTURES / "v1.json").read_text())
    images = torch.linspace(-2, 2, 2 * 3 * 8 * 8).view(2, 3, 8, 8)
    packed = load_packed(FIXTURES / "v1.safetensors", TinyNet())
    module = ImageClassifier.load_from_checkpoint(
        FIXTURES / "v1.ckpt", model=TinyNet(), weights_only=True
    )
    for model in (packed, module.model.eval()):
        torch.testing.assert_close(
            model(images), torch.tensor(expected["logits"]), atol=0.02, rtol=0
        )
        assert (model.info.labels, model.info.input_size) == (CLASSES, (3, 8, 8))
        assert (model.info.data, model.info.accuracy) == ("photos", expected["accuracy"])


def test_a_version_1_checkpoint_resumes():
    run = trainer(PROMCallback(), max_epochs=7)
    module, checkpoint = ImageClassifier(TinyNet()), FIXTURES / "v1.ckpt"
    run.fit(module, loader(24, 8), loader(), ckpt_path=checkpoint, weights_only=True)
    assert run.global_step == 21
