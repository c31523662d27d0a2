import csv
import errno
import json
import os
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import timm
import torch
import torchvision
import yaml

import zoo
from lightning_prom import save_packed
from lightning_prom.models.architectures import build
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from tests.relatives import as_if_trained
from tests.support import (
    CLASSES,
    QUICK_FIT,
    SMALLEST,
    python,
    rules,
    same_state,
    trained,
    write_photos,
)


def saved_config(folder="run"):
    return yaml.safe_load(Path(folder, "logs/version_0/config.yaml").read_text())


def test_one_line_trains_and_the_other_commands_use_the_result(prom, photos):
    status, output, errors = prom("fit", "--model", SMALLEST, "--data", photos, *QUICK_FIT)
    run = Path("runs", SMALLEST)
    assert (status, errors) == (0, "")
    assert "Starting from random weights" in output
    assert {"best.ckpt", "last.ckpt", "logs", "prom-run.json"} == {
        path.name for path in run.iterdir()
    }
    rows = list(csv.DictReader((run / "logs/version_0/metrics.csv").read_text().splitlines()))
    assert any(row["prom/zero"] for row in rows)
    [logged] = [float(row["val/loss"]) for row in rows if row["val/loss"]]

    assert prom("export", run, "model.safetensors")[0] == 0
    for model in (run / "best.ckpt", "model.safetensors"):
        for data in (photos, photos / "val"):
            result = json.loads(prom("validate", model, "--data", data, "--format", "json")[1])
            assert (result["loss"], result["images"]) == (pytest.approx(logged, abs=1e-3), 9)

    assert prom("fit", "--config", run / "logs/version_0/config.yaml", "--float")[0] == 0
    baseline = zoo.load(f"{run}-float")
    assert (rules(baseline), baseline.info.labels) == ({}, CLASSES)


def test_a_run_is_never_overwritten_and_survives_a_full_disk(prom, photos, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    command = ("fit", "--model", SMALLEST, "--data", photos, *QUICK_FIT, "--out", "run")
    prom(*command)
    earlier = Path("run/last.ckpt").read_bytes()
    assert "--resume" in prom(*command)[2]
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in prom(*command, "--resume", "--epochs", 2)[2]
    assert Path("run/last.ckpt").read_bytes() == earlier
    assert "Starting from the checkpoint" in prom(*command, "--resume", "--epochs", 2)[1]
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 6


def test_an_epochs_line_has_its_mean_loss_even_beside_the_tqdm_bar(prom, photos):
    options = ("--model", SMALLEST, "--data", photos, *QUICK_FIT, "--out", "run")
    bar = ("--trainer.enable_progress_bar", "true", "--trainer.callbacks+=TQDMProgressBar")
    output = prom("fit", *options, *bar)[1]
    rows = csv.DictReader(Path("run/logs/version_0/metrics.csv").read_text().splitlines())
    losses = [float(row["train/loss"]) for row in rows if row["train/loss"]]
    assert len(losses) > 1
    assert f"Epoch 1: mean training loss {sum(losses) / len(losses):.3f}" in output


def test_two_processes_share_the_total_batch(photos):
    options = ("--model", SMALLEST, "--data", photos, *QUICK_FIT, "--total_batch_size", 8)
    devices = ("--trainer.devices", 2, "--trainer.strategy", "ddp", "--trainer.accelerator", "cpu")
    output = python("from zoo.cli import main\nsys.exit(main())", "fit", *options, *devices)
    assert output.count("Starting from") == 1
    assert torch.load(f"runs/{SMALLEST}/last.ckpt", weights_only=True)["global_step"] == 24 // 8


def test_fine_tuning_takes_the_preprocessing_and_the_licence_of_its_weights(prom, photos):
    output = prom("fit", "--recipe", "finetune", "--data", photos, "--epochs", 1, "--out", "run")[1]
    assert "prom-mobilenetv2-1.5:distilled, with a new head for 3 classes" in output
    assert "warm start" not in output
    info, theirs = zoo.load("run").info, zoo.load("prom-mobilenetv2-1.5").info
    assert info.preprocessing == theirs.preprocessing != Preprocessing(224, 256)
    assert info.license == "apache-2.0 AND imagenet-non-commercial-research"


def test_fine_tuning_takes_the_whole_preprocessing_and_any_part_can_be_set(prom, photos):
    model = zoo.load(SMALLEST, 3, pretrained=False)
    theirs = Preprocessing((32, 48), (40, 60), (0.5,) * 3, (0.25,) * 3, "bicubic")
    attach(model, Description(architecture=SMALLEST, preprocessing=theirs))
    command = ("fit", "--weights", save_packed(model, "w.safetensors"), "--data", photos)
    assert prom(*command, "--trainer.max_steps", 1, "--out", "same")[0] == 0
    assert describe(zoo.load("same")).preprocessing == theirs
    assert "at 32 × 48 px" in prom("cost", "same")[1]
    assert prom(*command, "--trainer.max_steps", 1, "--image-size", "[16,32]", "--out", "b")[0] == 0
    expected = replace(theirs, image_size=(16, 32), resize=(20, 40))
    assert describe(zoo.load("b")).preprocessing == expected


@pytest.mark.filterwarnings("ignore::lightning_prom.PROMWarning")
@pytest.mark.parametrize("source", ["pth", "safetensors", "torchvision", "timm"])
def test_float_weights_are_a_warm_start(prom, photos, monkeypatch, source):
    name = "timm/test_resnet.r160_in1k" if source == "timm" else "torchvision/shufflenet_v2_x0_5"
    make = timm.create_model if source == "timm" else torchvision.models.get_model
    state = trained(make(name.partition("/")[2])).state_dict()
    weights = ("--weights", name)
    if source == "pth":
        torch.save(
            {"state_dict": {f"module.{key}": value for key, value in state.items()}}, "w.pth"
        )
    elif source == "safetensors":
        safetensors.torch.save_file(state, "w.safetensors")
    elif source == "torchvision":  # in the place of its download
        monkeypatch.setattr(
            "torchvision.models._api.load_state_dict_from_url", lambda *_, **__: state
        )
    else:
        monkeypatch.setattr("timm.models._builder.load_state_dict_from_hf", lambda *_, **__: state)
    if source in ("pth", "safetensors"):
        weights = ("--model", name, "--weights", f"w.{source}")

    still = ("--model.lr", "0", "--out", "run")  # so only the warm start can change a weight
    status, _, errors = prom("fit", *weights, "--data", photos, *QUICK_FIT, *still)
    assert status == 0, errors
    fitted = zoo.load("run").state_dict()
    pointwise = [key for key, value in state.items() if value.shape[2:] == (1, 1)]
    assert pointwise
    assert not any(torch.equal(fitted[key], state[key]) for key in pointwise)
    stem = next(zoo.load("run").parameters())
    assert torch.cosine_similarity(stem.flatten(), next(iter(state.values())).flatten(), 0) > 0.9
    assert prom("export", "run", "model.safetensors")[0] == 0
    assert zoo.load("model.safetensors").info.architecture == name


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-16", "\r\n")]
)
def test_configs_as_people_save_them(prom, photos, tmp_path, monkeypatch, encoding, newline):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("my fotoß").symlink_to(photos)
    text = f"model:\n  name: {SMALLEST}\n  lr: 3e-4\ndata:\n  root: ~/my fotoß\nout: ~/run\n"
    Path("my config.yaml").write_text(text, encoding, newline=newline)
    options = (*QUICK_FIT, "--trainer.max_steps", 1, "--trainer.enable_checkpointing", "false")
    assert prom("fit", "--config", "~/my config.yaml", *options)[0] == 0
    assert saved_config()["model"]["lr"] == 3e-4


@pytest.mark.parametrize(
    ("options", "config", "message"),
    [
        (("--model", "prom-mobilenet-1.0"), "", "Did you mean 'prom-mobilenetv2-1.0'?"),
        (("--data", "nowhere"), "", "There is no folder nowhere"),
        (("--model.learning_rate", 1), "", "no setting 'model.learning_rate'"),
        (("--weight-decay", 1), "", "Did you mean 'model.weight_decay'?"),
        (("--trainer.colour", 1), "", "no setting 'trainer.colour'. See"),
        (("stray",), "", "'stray' needs an option"),
        (("--resume", "nowhere"), "", "nowhere holds no run"),
        (("--image-size", "big"), "", "data.image_size takes a whole number"),
        (("--flaot",), "", "Did you mean 'float'?"),
        (("--model.lr", "fast"), "", "model.lr"),
        (("--model.optimizer", "adam"), "", "adamw"),
        (("--recipe", "startr"), "", "Did you mean 'starter'?"),
        (("--config", "absent.yaml"), "", "Cannot read absent.yaml"),
        ((), b"trainer:\n  max_epoch: 3\n", "Did you mean 'trainer.max_epochs'?"),
        ((), b"model:\n\tlr: 1\n", "Line 2 of config.yaml is not valid YAML"),
        ((), b"# \xe9t\xe9\nfloat: true\n", "Line 1 of config.yaml is not UTF-8"),
        ((), b"- a list\n", "must hold settings"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(prom, photos, options, config, message):
    if config:
        Path("config.yaml").write_bytes(config)
        options = ("--config", "config.yaml")
    status, _, errors = prom("fit", "--model", SMALLEST, "--data", photos, *options)
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("globs", "learning"),
    [
        ([], ("classifier.",)),
        (["features.?"], (*(f"features.1{n}." for n in range(9)), "class")),
        (["null"], (*(f"features.{n}." for n in range(7, 19)), "class")),  # the default
        (["false"], (*(f"features.{n}." for n in range(19)), "class")),
    ],
)
def test_frozen_modules_keep_their_weights_and_their_statistics(prom, photos, globs, learning):
    options = ("--weights", SMALLEST, "--data", photos, "--out", "run", *QUICK_FIT)
    status, _, error = prom("fit", *options, "--freeze", *globs, "--monitor", "loss")
    assert (status, "eval mode" in error) == (0, False)
    before, after = zoo.load(SMALLEST).state_dict(), zoo.load("run").state_dict()
    changed = {key for key in before if not torch.equal(before[key], after[key])}
    assert all(key.startswith(learning) for key in changed)
    assert all(any(key.startswith(part) for key in changed) for part in learning)
    [best] = (s for s in torch.load("run/best.ckpt")["callbacks"].values() if s.get("monitor"))
    assert best["monitor"] == "val/loss"


def test_early_blocks_learn_by_default_unless_trained_ones_meet_new_classes(prom, photos):
    torch.save(as_if_trained(build(SMALLEST, 5)).state_dict(), "float.pt")
    assert (
        prom(
            "fit",
            "--weights",
            "float.pt",
            "--model",
            SMALLEST,
            "--float",
            "--data",
            photos,
            "--out",
            "float",
            *QUICK_FIT,
        )[0]
        == 0
    )
    write_photos(other := Path("other"), 4, ["a", "b"])
    starts = {
        "new-classes": ("--weights", SMALLEST, "--data", photos),
        "same-classes": ("--weights", "new-classes", "--data", photos),
        "warm-start": ("--weights", "float", "--data", other),
        "inherited": ("--weights", SMALLEST, "--model", "prom-mobilenetv2-1.0", "--data", photos),
    }
    for name, options in starts.items():
        status, output, _ = prom("fit", *options, "--out", name, *QUICK_FIT)
        assert (status, "training only" in output) == (0, name == "new-classes")


def test_a_run_with_frozen_blocks_resumes_exactly(prom, photos):
    options = ("--weights", SMALLEST, "--data", photos, *QUICK_FIT, "--model.schedule", "constant")
    options += ("--model.warmup_epochs", 0, "--prom.weight_decay_reset", "false")
    assert prom("fit", *options, "--out", "whole", "--epochs", 2)[0] == 0
    assert prom("fit", *options, "--out", "parts")[0] == 0
    assert prom("fit", "--resume", "parts", "--epochs", 2)[0] == 0
    assert same_state(zoo.load("whole/last.ckpt"), zoo.load("parts/last.ckpt"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--model", SMALLEST, "--freeze"), "would keep random weights"),
        (("--weights", SMALLEST, "--freeze", "feature"), "Did you mean 'features'?"),
        (("--weights", SMALLEST, "--freeze", "[features,classifier]"), "nothing to train"),
        (("--weights", SMALLEST, "--monitor", "auc"), "val/f1"),
    ],
)
def test_freezing_and_monitoring_that_cannot_work_are_refused(prom, photos, options, message):
    status, _, error = prom("fit", "--data", photos, *options)
    assert status == 2
    assert message in error
