import argparse
import errno
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision

import zoo
from lightning_prom import PROMError, save_packed
from lightning_prom.models.architectures import build
from tests.relatives import as_if_trained
from tests.support import QUICK_FIT, SMALLEST, write_photos
from zoo.cli.first_weights import starting_point
from zoo.cli.runs import AtomicCheckpointIO

TEACHER = "prom-mobilenetv2-1.5:tinyimagenet"
QUICK = ("--only-covered-classes", "--image-size", "32", "--batch-size", "4")


@pytest.fixture(scope="module")
def unlabelled(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("unlabelled"), 14)


@pytest.fixture
def torchvision_weights(tmp_path, monkeypatch):
    """Stand-ins in torchvision's cache, where another process finds them too."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))

    def put(name):
        url = torchvision.models.get_model_weights(name).DEFAULT.url
        path = Path("hub/checkpoints", Path(url).name)
        path.parent.mkdir(parents=True, exist_ok=True)
        network = as_if_trained(torchvision.models.get_model(name))
        torch.save(network.state_dict(), path)
        return network

    return put


def stem_likeness(one, other):
    stems = [next(network.parameters()).detach() for network in (one, other)]
    return torch.cosine_similarity(stems[0][: len(stems[1])].flatten(1), stems[1].flatten(1)).mean()


def test_a_stopped_run_resumes_with_its_own_settings(prom, unlabelled):
    save_packed(zoo.load(TEACHER), "teacher.safetensors")
    command = ["distill", "--teacher", "teacher.safetensors", "--data", str(unlabelled), *QUICK]
    command += ["--out", "run", "--steps", "24", "--checkpoint-minutes", "0.001"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "zoo", *command], **pipes) as process:
        while not Path("run/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.02)
        process.terminate()
        assert "prom distill --resume run" in process.communicate()[1]
    assert process.returncode == 143
    assert 0 < torch.load("run/last.ckpt", weights_only=True)["global_step"] < 24

    assert "Leave out --out" in prom("distill", "--resume", "run", "--out", "elsewhere")[2]
    assert "already holds a run" in prom(*command)[2]
    assert "steps was 24 and is now 30" in prom("distill", "--resume", "run", "--steps", 30)[2]
    Path("teacher.safetensors").rename("moved.safetensors")
    assert "is gone. Add --teacher" in prom("distill", "--resume", "run")[2]
    status, output, errors = prom("distill", "--resume", "run", "--teacher", "moved.safetensors")
    assert (status, errors) == (0, "")
    assert "Resuming from" in output
    assert "and 24 steps" in output.splitlines()[-2]
    info, teachers = zoo.load("run").info, zoo.load(TEACHER).info
    assert (info.labels, info.license, info.accuracy) == (teachers.labels, teachers.license, None)
    assert "has finished" in prom("distill", "--resume", "run")[1]


def test_the_student_needs_no_room_for_a_last_checkpoint(prom, unlabelled, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(AtomicCheckpointIO, "save_checkpoint", full_disk)
    options = ["--teacher", TEACHER, "--data", unlabelled, *QUICK, "--steps", 1, "--out", "run"]
    assert prom("distill", *options)[0] == 0
    assert zoo.load("run").info.teacher == TEACHER


def test_photos_of_few_classes_need_the_option_and_a_refused_run_binds_no_later_one(
    prom, unlabelled
):
    command = ["distill", "--teacher", TEACHER, "--data", unlabelled, "--out", "run", "--resume"]
    status, _, errors = prom(*command, "--image-size", 32, "--minutes", 1)
    assert (status, "--only-covered-classes" in errors) == (2, True)
    assert prom(*command, *QUICK, "--steps", 1)[0] == 0


def test_the_disk_needs_room_for_the_students_checkpoints_not_the_teachers(
    prom, unlabelled, monkeypatch
):
    teacher = 2 * sum(weight.nbytes for weight in zoo.load(TEACHER).parameters())
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=teacher + 1))
    options = ["--teacher", TEACHER, "--data", unlabelled, *QUICK, "--steps", 2]
    status, _, errors = prom("distill", *options)
    assert (status, "Free some space" in errors) == (2, True)


def test_a_state_dict_teaches_a_student_that_starts_from_other_weights(prom, unlabelled):
    torch.save(as_if_trained(build("prom-regnetx-400mf", 7)).state_dict(), "teacher.pth")
    teacher = ["--teacher", "teacher.pth", "--teacher-model", "prom-regnetx-400mf"]
    assert "--teacher-size, --mean" in prom("distill", *teacher, "--data", unlabelled)[2]
    teacher += ["--teacher-size", 32, "--mean", 0, 0, 0, "--std", 1, 1, 1]
    student = ["--weights", TEACHER, "--model", SMALLEST]
    assert prom("distill", *teacher, *student, "--data", unlabelled, *QUICK, "--steps", 1)[0] == 0
    result = zoo.load(f"runs/{SMALLEST}-distilled")
    assert result(torch.zeros(1, 3, 32, 32)).shape == (1, 7)
    assert result.info.base == TEACHER
    assert (result.info.labels, result.info.license) == (None, zoo.load(TEACHER).info.license)


@pytest.mark.parametrize("source", ["torchvision/mobilenet_v2", "state.pth"])
def test_every_reader_takes_the_same_sources(prom, unlabelled, torchvision_weights, source):
    network, name = torchvision_weights("mobilenet_v2"), "torchvision/mobilenet_v2"
    torch.save(network.state_dict(), "state.pth")
    options = ["--model", name] * (source != name)
    model, images = zoo.load(source, architecture=name), torch.randn(1, 3, 32, 32)
    assert torch.equal(model(images), network(images))
    info, cost = (
        json.loads(prom(command, source, *options, "--format", "json")[1])
        for command in ("info", "cost")
    )
    assert (info["architecture"], info["ternary"]) == (name, False)
    assert info["size_mb"] == cost["size_mb"] == pytest.approx(3_504_872 * 4 / 1e6)
    if source == name:
        assert prom("predict", name, unlabelled / "red/0.png")[0] == 0
        assert "not a packed file" in prom("benchmark", name)[2]


def test_a_backbones_state_dict_needs_a_new_head():
    state = {k: v for k, v in build(SMALLEST).state_dict().items() if "classifier" not in k}
    torch.save(state, "backbone.pth")
    with pytest.raises(PROMError, match=r"classifier\.1\.weight"):
        zoo.load("backbone.pth", architecture=SMALLEST)
    network, _ = starting_point(SMALLEST, "backbone.pth", ["a", "b"])
    assert network(torch.zeros(1, 3, 32, 32)).shape == (1, 2)


def test_fit_inherits_from_a_relative(prom, photos, torchvision_weights):
    relative, name = torchvision_weights("mobilenet_v2"), "prom-mobilenetv2-1.25"
    options = ["--weights", "torchvision/mobilenet_v2", "--data", photos, *QUICK_FIT]
    status, output, _ = prom("fit", "--model", name, *options, "--out", "run")
    assert (status, "warm start" in output) == (0, True)
    assert zoo.load("run").info.architecture == name
    assert stem_likeness(zoo.load("run"), relative) > 0.9
    assert "prom distill --teacher" in prom("fit", "--model", "prom-regnetx-400mf", *options)[2]


class Trap:
    def __reduce__(self):
        return shutil.copyfile, ("theirs.pth", "sprung")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda state: {"epoch": 3, "model_state_dict": state, "args": argparse.Namespace(lr=1)},
        lambda state: {"ema": {"net": {}}, "net": state, "best": np.float64(0.5), "at": Path("x")},
        lambda state: {"optimizer": {"state": {0: {"step": torch.ones(())}}}, "a": {"b": state}},
        lambda state: [state, 3],
    ],
)
def test_weights_are_found_in_other_trainers_checkpoints(wrap):
    state = build(SMALLEST, 4).state_dict()
    torch.save(wrap(state), "theirs.pth")
    network, _ = starting_point(SMALLEST, "theirs.pth", ["a", "b"])
    assert torch.equal(network.features[5].conv[2].weight, state["features.5.conv.2.weight"])


def test_no_code_runs_from_another_trainers_checkpoint():
    torch.save({"model": build(SMALLEST, 4).state_dict(), "extra": Trap()}, "theirs.pth")
    starting_point(SMALLEST, "theirs.pth", ["a", "b"])
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "--teacher MODEL --data FOLDER"),
        (("--teacher", TEACHER, "--data", "nothing"), "no folder"),
        (("--teacher", TEACHER, "--data", "."), "no photos"),
        (("--teacher", TEACHER, "--data", ".", "--minutes", "-1"), "minutes must be"),
        (("--teacher", TEACHER, "--data", ".", "--model", "prom-regnet"), "Did you mean"),
        (("--resume", "nothing"), "holds no run"),
    ],
)
def test_mistakes(prom, options, message):
    status, _, errors = prom("distill", *options)
    assert status == 2
    assert message in errors
