from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zoo
from lightning_prom import ImageClassifier
from lightning_prom.conversion import scheme_of
from tests.support import QUICK_FIT, TinyNet
from zoo.cli import recipes
from zoo.cli.fit import read_settings
from zoo.cli.fit.callbacks import CompileOnGPU
from zoo.cli.runs import split_batch
from zoo.registry import VARIANTS

# Epochs, total batch, learning rate, weight decay, warm-up epochs, the baseline's schedule
PAPER = {
    "mobilenetv2": (300, 256, 0.045, 4e-5, 0, {"schedule": "exponential", "gamma": 0.98}),
    "regnetx": (100, 1024, 0.8, 5e-5, 5, {"schedule": "cosine"}),
    "resnext": (100, 256, 0.1, 1e-4, 0, {"schedule": "step", "gamma": 0.1, "step_epochs": 30}),
}


@pytest.mark.parametrize("kind", ["prom", "float"])
@pytest.mark.parametrize("name", [name for name, variant in VARIANTS.items() if variant.paper])
def test_paper_recipes_hold_the_papers_settings(name, kind):
    *figures, baseline = next(row for family, row in PAPER.items() if family in name)
    recipe = recipes.load(name.replace("prom", kind))
    keys = ["trainer.max_epochs", "total_batch_size", "model.lr", "model.weight_decay"]
    assert [recipe[key] for key in [*keys, "model.warmup_epochs"]] == figures
    schedule = baseline if kind == "float" else {"schedule": "cosine"}
    expected = {f"model.{key}": value for key, value in schedule.items()} | {
        "model.name": name,
        "model.optimizer": "sgd",
        "model.label_smoothing": 0,
        "data.image_size": 224,
        "data.augmentation": "paper",
        "data.batch_size": figures[1] // 8,
        "trainer.benchmark": True,
    }
    assert expected.items() <= recipe.items()
    assert recipe.get("float", False) == recipe.get("compile_on_gpu", False) == (kind == "float")
    assert not any(key.startswith(("scheme", "prom")) for key in recipe)  # the family decides


@pytest.mark.parametrize("device", ["cuda", "cpu", "mps"])
def test_the_network_is_compiled_on_cuda_alone(monkeypatch, device):
    module, compiled = ImageClassifier(TinyNet()), []
    monkeypatch.setattr(TinyNet, "compile", lambda self: compiled.append(self))
    trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device(device)))
    CompileOnGPU().on_train_start(trainer, module)
    assert compiled == [module.model] * (device == "cuda")


def test_every_recipe_parses():
    assert len(recipes.names()) == 22 + 18 + 3
    read_settings([word for name in recipes.names() for word in ("--recipe", name)])


@pytest.mark.parametrize("row", range(1, 7))
def test_each_ablation_row_takes_a_step_with_its_switches(row, photos, prom):
    options = (*QUICK_FIT, "--total_batch_size", 12, "--data.batch_size", 12, "--out", "run")
    assert prom("fit", "--recipe", f"ablation-{row}", "--data", photos, *options)[0] == 0
    scheme, checkpoint = scheme_of(zoo.load("run")), torch.load("run/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 2
    switches = [
        True,
        not scheme.ternary_grouped,
        checkpoint["hyper_parameters"]["schedule"] == "cosine",
        checkpoint["optimizer_states"][0]["param_groups"][0]["weight_decay"] == 0,
        scheme.prelu,
        scheme.per_channel,
    ]
    assert switches == [True] * row + [False] * (6 - row)


@given(st.sampled_from([(256, 32), (1024, 128)]), st.integers(1, 64))
def test_the_total_batch_is_as_near_to_the_papers_as_the_devices_allow(setting, devices):
    total, most = setting
    size, batches = split_batch(total, most, devices)
    assert 1 <= size <= most
    assert size * batches * devices == total if total % devices == 0 else True
    assert abs(size * batches * devices - total) <= devices
