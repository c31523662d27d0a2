import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import zoo
from lightning_prom import ImageFolderDataModule, load_packed, save_packed
from lightning_prom.models.description import BY_POSITION, Description
from lightning_prom.models.preprocessing import Preprocessing
from tests.support import CLASSES, QUICK_FIT, SMALLEST, write_photos
from zoo.cli.accuracy import data_for
from zoo.cli.confusion import confusion_figure
from zoo.cli.validation import Prediction, Validation

PERFECT = "Balanced accuracy 100.00%, macro-F1 100.00%\n"


@pytest.fixture
def validate(prom, monkeypatch):
    """Runs the command on a model whose logits are a picture's blue, green and red."""

    def run(*options, status=0, **facts):
        facts = {"classes": CLASSES, "labels": CLASSES, "data": "photos"} | facts
        description = Description(preprocessing=Preprocessing(8, 8, [0] * 3, [1] * 3), **facts)
        extra = len(facts["labels"] or CLASSES) - 3

        def logits(images):
            return np.pad(images.mean((2, 3))[:, ::-1], ((0, 0), (0, extra)), constant_values=-9)

        monkeypatch.setattr("zoo.cli.predictor._open", lambda *_: (logits, description, 3 + extra))
        result = prom("validate", "model", "--data", *options)
        assert result[0] == status, result[2]
        output = json.loads(result[1]) if "json" in options and result[1] else result[1]
        return output or result[2]

    Path("model").touch()
    return run


@pytest.mark.filterwarnings("ignore:Skipped an image")
def test_figures_that_leave_out_a_broken_image_say_so(prom):
    write_photos(Path("set/val"), 2)
    Path("set/val/red/broken.png").touch()
    steps = {"image_size": 8, "mean": [0] * 3, "std": [1] * 3, "squash": True}
    save_packed(zoo.load(SMALLEST, 3, pretrained=False), "m.safetensors", labels=CLASSES, **steps)
    status, output, error = prom("validate", "m.safetensors", "--data", "set")
    assert status == 2
    assert "on 6 images from set/val, without 1 unreadable" in output
    assert "1 of 7 images could not be read" in error
    assert prom("export", "m.safetensors", "new.safetensors", "--data", "set")[0] == 0
    assert load_packed("new.safetensors").info.measured_on == "local images, without 1 unreadable"


def test_the_split_can_be_chosen_and_is_named(validate, photos):
    for split, count in (("train", 3), ("val", 2), ("test", 1)):
        write_photos(Path("set", split), count)
    assert validate("set") == PERFECT + "Top-1 100.00% on 6 images from set/val\n"
    assert "on 3 images from set/test" in validate("set", "--split", "test")
    assert "on 9 images from set/train" in validate("set", "--split", "train")
    assert "on 3 images from set/test" in validate("set/test")
    assert "has no test/" in validate(photos, "--split", "test", status=2)


def test_each_class_and_the_worst_mistakes(validate):
    write_photos(Path("val"), 2)
    Path("val/blue/00.png").touch()  # unreadable, so the paths after it must not slip
    Image.new("RGB", (9, 9), (255, 0, 0)).save("val/blue/loud.png")
    Image.new("RGB", (9, 9), (60, 0, 0)).save("val/green/faint.png")
    options = ("val", "--per-class", "--mistakes", "--batch-size", 3)
    result = validate(*options, "--format", "json", status=2)
    assert (result["top1"], result["top5"], result["images"]) == (0.75, None, 8)
    assert [list(score.values()) for score in result["classes"]] == [
        ["blue", 3, 1, 2 / 3],
        ["green", 3, 1, 2 / 3],
        ["red", 2, 0.5, 1],
    ]
    assert [m["path"] for m in result["mistakes"]] == ["val/blue/loud.png", "val/green/faint.png"]

    text = validate(*options, "--confusion", status=2)
    assert "val/blue/loud.png: blue taken for red (57.6%)" in text  # e / (e + 2)
    assert ["red", "2", "50.0%", "100.0%"] in [line.split() for line in text.splitlines()]
    with Image.open("confusion.png") as picture:
        assert picture.width > 400
    assert "--force" in validate("val", "--confusion", status=2)


@pytest.mark.parametrize("classes", [None, [f"n{number}" for number in range(6)]])
def test_a_folder_with_some_of_the_classes_is_scored_whole(validate, classes):
    write_photos(Path("all"), 5)
    Path("some").mkdir()
    Path("all/red").rename("some/red")
    facts = {"classes": classes, "labels": [*CLASSES, "crane", "crane", "owl"]}
    assert (
        validate("some", **facts)
        == PERFECT + "Top-1 100.00%, top-5 100.00% on 5 images from some\n"
    )
    assert "on 1 images from the 20%" in validate("some", **facts, data="some", split=BY_POSITION)
    Path("all/green").rename("some/crane")
    assert "have the label crane" in validate("some", status=2, **facts)


def test_only_held_out_photos_are_scored_after_the_folder_has_grown(validate):
    data = ImageFolderDataModule(write_photos(Path("photos"), 10), seed=3)
    held = {path for path, _ in data.splits.samples("val")}
    record = {"classes": CLASSES, "labels": CLASSES, "split": data.splits.record()}
    for path in write_photos(Path("new"), 1, seed=1).glob("*/*"):
        path.rename(f"photos/{path.parent.name}/!first.png")
    facts = Description(preprocessing=Preprocessing(8, 8), **record)
    scored = {path for path, _ in data_for(facts, 3, "photos", "val").splits.samples("val")}
    assert {path for path in scored if "first" not in path} == held
    assert "trained on some of these" in validate("photos", "--val-fraction", 1, **record)


def test_a_model_of_0_1_0_that_does_far_better_than_it_did_is_refused(validate):
    write_photos(Path("photos"), 10)
    assert "100.00% on 6 images" in validate("photos", accuracy=5 / 6, split=BY_POSITION)
    assert "scored 16.7%" in validate("photos", accuracy=1 / 6, split=BY_POSITION, status=2)


def test_test_photos_that_chose_the_checkpoint_are_called_so(validate):
    write_photos(Path("set/train"), 2)
    write_photos(Path("set/test"), 1, seed=1)
    data = ImageFolderDataModule("set")
    facts = {"split": data.splits.record(), "chose_checkpoint": True}
    assert "also chose the checkpoint" in validate("set", "--split", "test", **facts)
    assert "test images" in data.validation_name


def test_only_the_images_that_chose_the_checkpoint_are_said_to_have(validate):
    write_photos(Path("set/train"), 2)
    write_photos(Path("set/val"), 20, seed=1)
    facts = {"split": ImageFolderDataModule("set").splits.record(), "chose_checkpoint": True}
    write_photos(Path("other/val"), 2, seed=2)
    assert validate("other", "--format", "json", **facts)["chose_checkpoint"] is False
    shutil.copy("set/val/blue/1.png", "other/val/blue/renamed.png")
    assert validate("other", "--format", "json", **facts)["chose_checkpoint"] is None
    assert "Some of these images also chose" in validate("other", **facts)
    shutil.copy("set/train/red/1.png", "other/val/red/renamed.png")
    assert "trained on some of these" in validate("other", **facts)


def test_an_exported_file_tells_the_truth_about_its_photos_without_naming_them(prom):
    root = write_photos(Path("acme-ward"), 10)
    assert prom("fit", "--model", SMALLEST, "--data", root, "--out", "run", *QUICK_FIT)[0] == 0
    listed = zoo.load("run").info.split["photos"]
    assert prom("export", "run", "m.safetensors", "--calibrate", root, "--data", root)[0] == 0
    info = zoo.load("m.safetensors").info
    assert (info.measured_on, info.measured_count, info.chose_checkpoint) == (None, 6, True)
    content = Path("m.safetensors").read_bytes()
    assert not any(text[:8].encode() in content for text in (root.name, *listed.values()))

    for path in list(root.glob("*/*")):
        path.rename(path.with_stem(f"IMG_{9 - int(path.stem)}"))
    text = prom("validate", "m.safetensors", "--data", root)[1]
    assert f"Top-1 {info.accuracy:.2%} on 6 images" in text
    assert "These images also chose the checkpoint" in text
    write_photos(Path("other/val"), 2, seed=1)
    result = prom("validate", "m.safetensors", "--data", "other", "--format", "json")[1]
    assert json.loads(result)["chose_checkpoint"] is None


def test_outputs_without_names_are_never_matched_by_sorted_order(validate):
    nameless = {"classes": None, "labels": None}
    write_photos(Path("val"), 1)
    assert "have no names" in validate("val", status=2, **nameless)
    shutil.rmtree("val/green")
    Path("val/blue").rename("val/0")
    Path("val/red").rename("val/2")
    assert "100.00% on 2 images" in validate("val", **nameless)


def drawn(labels, pairs):
    predictions = [Prediction("", truth, predicted, 1) for truth, predicted in pairs]
    axes = confusion_figure(Validation(0.5, None, 1, "", labels, predictions)).axes[0]
    rows, columns = ([t.get_text() for t in a.get_ticklabels()] for a in (axes.yaxis, axes.xaxis))
    cells = ((*text.get_position(), text.get_text()) for text in axes.texts)
    return {(rows[y], columns[x]): int(count) for x, y, count in cells}


def test_the_confusion_picture_has_true_classes_as_rows():
    pairs = [(0, 0), (0, 2), (0, 2), (1, 1)]
    assert drawn(["a", "b", "$c"], pairs) == {("a", "a"): 1, ("a", "$c"): 2, ("b", "b"): 1}


def test_of_many_classes_it_shows_the_most_confused():
    pairs = [(n, n + 1) for n in range(99)] + [(90, 70)] * 5
    cells = drawn([str(n) for n in range(100)], pairs)
    assert (cells["90", "70"], cells["90", "any other"]) == (5, 1)
    assert len({row for row, _ in cells}) == 25
