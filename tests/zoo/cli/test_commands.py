import csv
import errno
import io
import json
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import onnxruntime
import pytest
import torch
from PIL import Image

import zoo
from lightning_prom import save_packed
from tests.support import SMALLEST, python, write_photos
from zoo.cli import COMMANDS

STARTER = "prom-mobilenetv2-1.5:tinyimagenet"


def test_help_imports_nothing_heavy():
    output = python("from zoo.cli import main\nmain(['--help'])\nprint('torch' in sys.modules)")
    assert all(command in output for command in COMMANDS)
    assert output.endswith("False\n")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(prom, capsys, command):
    with pytest.raises(SystemExit) as ending:
        prom(command, "--help")
    assert ending.value.code == 0
    assert f"prom {command}" in capsys.readouterr().out


def test_predict_gives_the_models_own_probabilities_in_every_format(prom, photos):
    model, path = zoo.load(STARTER), photos / "val/red/0.png"
    expected = model(model.info.transform()(Image.open(path))[None]).softmax(1)[0]
    label = model.info.labels[expected.argmax()]
    assert prom("predict", STARTER, path, "--no-engine")[1].startswith(f"{path}: {label} ")

    results = json.loads(
        prom("predict", STARTER, photos / "val", "--format", "json", "--top", 1)[1]
    )
    [guess] = next(result["predictions"] for result in results if result["path"] == str(path))
    assert len(results) == 9
    assert guess["probability"] == pytest.approx(expected.max().item(), abs=0.03)


def test_users_text_stays_text_and_broken_files_are_skipped(prom, photos):
    labels = ["=1+1", "[red]\x1b[2J", 'a,"b"']
    facts = {"labels": labels, "image_size": 32, "mean": [0] * 3, "std": [1] * 3, "squash": True}
    save_packed(zoo.load(SMALLEST, 3, pretrained=False), "[bold]m.safetensors", **facts)
    Path("broken.jpg").touch()
    arguments = ("predict", "[bold]m.safetensors", "broken.jpg", photos / "val/red/0.png")
    _, output, errors = prom(*arguments, "--format", "csv")
    assert {row["label"] for row in csv.DictReader(io.StringIO(output))} == {
        *("'=1+1", r"[red]\x1b[2J", 'a,"b"')
    }
    assert "broken.jpg" in errors
    assert "\x1b" not in prom(*arguments)[1]
    assert "[bold]m.safetensors" in prom("cost", "[bold]m.safetensors")[1]


def test_paths_survive_in_csv_and_json_and_escapes_reach_no_terminal(prom, photos):
    names = ["9.41\u202fAM.png", "花\u3000.png", "a\u200cb.png", "@2x.png", "two\nlines.png"]
    for name in names:
        shutil.copy(photos / "val/red/0.png", name)
    output = prom("predict", STARTER, *names, "--format", "csv", "--top", 1)[1]
    rows = list(csv.DictReader(io.StringIO(output)))
    assert [Path(row["path"]) for row in rows] == [Path(name) for name in names]
    results = json.loads(prom("predict", STARTER, *names, "--format", "json")[1])
    assert [result["path"] for result in results] == names

    Path("\x1b[2J.png").touch()
    errors = prom("predict", STARTER, "\x1b[2J.png")[2] + prom("info", "\x1b[2J/x")[2]
    assert errors.count(r"\x1b[2J") == 2
    assert "\x1b" not in errors


def test_info_says_what_a_file_is(prom):
    name = STARTER
    text, info = prom("info", name)[1], zoo.load(name).info
    for fact in ("Tiny-ImageNet", "40.32%", "goldfish", "3 × 64 × 64", info.license, "2.01 MB"):
        assert fact in text
    facts = json.loads(prom("info", name, "--format", "json")[1])
    assert (facts["labels"], facts["energy_uj_7nm"]) == (info.labels, info.energy_uj_7nm)


def test_a_full_disk_is_called_that(prom, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("zoo.cli.demo.write_digits", full)
    assert "The disk is full" in prom("demo")[2]


def test_cost_as_a_table_json_and_csv(prom):
    name = "prom-mobilenetv2-1.0"
    row = next(line for line in prom("cost", name, "--layers")[1].splitlines() if "PROM" in line)
    assert (row.split()[3], row.split()[-2]) == ("1.95", "3.6×")  # both as in the paper
    report = json.loads(prom("cost", name, "--format", "json")[1])
    rows = list(csv.DictReader(io.StringIO(prom("cost", name, "--format", "csv")[1])))
    energies = [float(row["energy_uj_7nm"]) for row in rows]
    assert len(report["layers"]) == 53
    assert sum(energies[:53]) == pytest.approx(energies[53]) == report["energy_uj_7nm"]


@pytest.mark.parametrize("models", [[STARTER], ["prom-regnet*", STARTER]])
def test_plots_are_drawn_and_replaced_only_when_forced(prom, models):
    Path("plot.png").write_text("mine")
    assert "--force" in prom("cost", *models, "--plot", "plot.png")[2]
    assert Path("plot.png").read_text() == "mine"
    assert prom("cost", *models, "--plot", "plot.png", "--force")[0] == 0
    assert len(Image.open("plot.png").getcolors(10**6)) > 100


def test_export_writes_onnx_and_spares_existing_files(prom):
    assert prom("export", STARTER, "model.onnx")[0] == 0
    session = onnxruntime.InferenceSession("model.onnx")
    images = {session.get_inputs()[0].name: torch.zeros(2, 3, 64, 64).numpy()}
    assert session.run(None, images)[0].shape == (2, 200)
    assert "already exists" in prom("export", STARTER, "model.onnx")[2]

    Image.effect_mandelbrot((90, 70), (-2, -1, 1, 1), 50).save("photo.png")
    packed, exported = (
        json.loads(prom("predict", model, "photo.png", "--format", "json")[1])[0]["predictions"][0]
        for model in (STARTER, "model.onnx")
    )
    assert exported == packed | {"probability": pytest.approx(packed["probability"], abs=0.03)}
    assert "is an ONNX file" in prom("cost", "model.onnx")[2]


def test_list_marks_what_has_weights_and_whose_figures_are_whose(prom):
    output = prom("list", "prom-mobilenetv2-*")[1]
    assert re.search(r"prom-mobilenetv2-1\.5:tinyimagenet +64 +40\.3%", output)
    assert "Paper's" in output
    assert "regnet" not in output
    assert "ablation-6" in prom("list", "--recipes")[1].split()


def test_publish(prom, hub):
    assert (
        "Nothing was uploaded" in prom("publish", STARTER, "someone/model", "--dry-run", "out")[1]
    )
    assert not hub.requests
    assert "non-commercial" in Path("out/README.md").read_text()
    output = prom("publish", STARTER, "someone/model")[1]
    assert hub.files("someone/model")[0] in output


def test_the_demo_ends_with_the_cost_and_a_packed_file(prom):
    status, output, _ = prom("demo", "--trainer.max_steps", 2, "--data.image_size", 16)
    assert status == 0
    assert "Less energy" in output
    assert "Packed file: runs/demo/model.safetensors" in output
    assert zoo.load("runs/demo").info.labels == list("0123456789")


def test_a_missing_extra_is_named(prom, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert "pip install 'lightning-prom[demo]'" in prom("demo")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fitt",), "Did you mean 'fit'?"),
        (("train",), "no command 'train'. See `prom --help`."),
        (("predict", STARTER, ".", "--colour"), "not expected. See"),
        (("predict", STARTER, "absent.jpg"), "no file or folder absent.jpg"),
        (("predict", STARTER, "."), "no readable image"),
        (("predict", STARTER, ".", "--tpo", 1), "Did you mean '--top'?"),
        (("validate", STARTER), "--data"),
        (("cost", SMALLEST, "--image-size", 10**6), "at most 8192"),
        (("export", STARTER, "model.pt"), ".safetensors or .onnx"),
        (("list", "resnet"), "No variant matches"),
        (("build-zoo", "--data", ".", "--epoch", 1), "Did you mean 'epochs'?"),
    ],
)
def test_bad_input_gets_one_line(prom, arguments, message):
    status, output, errors = prom(*arguments)
    assert (status, output) == (2, "")
    assert errors.splitlines()[-1].startswith("error: ")
    assert message in errors.splitlines()[-1]


@pytest.mark.parametrize(
    ("arguments", "before"),
    [
        (("predict", SMALLEST, ""), SMALLEST),
        (("validate", SMALLEST, "--data", ""), "--data"),
        (("distill", "--teacher", SMALLEST, "--steps", 1, "--data="), "--data="),
        (("info", ""), "info"),
    ],
)
def test_an_empty_argument_is_not_taken_for_the_working_folder(prom, arguments, before):
    write_photos(Path(), 1)
    status, output, errors = prom(*arguments)
    assert (status, output) == (2, "")
    assert f"The value after '{before}' is empty" in errors


@pytest.mark.parametrize("format", ["text", "csv", "json"])
def test_predict_labels_what_it_can_and_fails_if_a_photo_is_left(prom, photos, format):
    shutil.copytree(photos / "val/red", "mixed")
    Path("mixed/1.png").write_text("no picture")
    status, output, errors = prom("predict", STARTER, "mixed", "--format", format)
    assert (status, "1 of 3 images could not be read" in errors) == (2, True)
    assert all(f"mixed/{n}.png" in output for n in (0, 2))
    assert format != "json" or len(json.loads(output)) == 2


def test_predict_fails_if_one_of_its_folders_has_no_images(prom, photos):
    Path("empty").mkdir()
    status, _, errors = prom("predict", STARTER, photos / "val", "empty")
    assert (status, "no readable image in empty" in errors) == (2, True)


def test_output_that_cannot_be_written_is_a_failure(prom, monkeypatch):
    def full():
        monkeypatch.undo()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=len, flush=full))
    status, _, errors = prom("list", "--format", "json")
    assert (status, "The disk is full" in errors) == (2, True)


def test_a_demo_that_can_pack_nothing_is_refused(prom):
    status, _, errors = prom("demo", "--trainer.fast_dev_run", "true", "--data.image_size", 16)
    assert (status, "no checkpoint" in errors) == (2, True)
