"""A CSV file of paths and labels, in the place of class folders."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch

import zoo
from lightning_prom import ImageFolderDataModule, PROMError
from tests.support import CLASSES, QUICK_FIT, SMALLEST, same_state

CLEAN = "path,label\nimages/a.png,cat\nimages/b.png,big dog\nimages/c.png,cat\n"
SINGLE = {"a.png": ["cat"], "b.png": ["big dog"], "c.png": ["cat"]}
SEVERAL = {"a.png": ["cat", "dog"], "b.png": ["dog"], "c.png": []}


@pytest.fixture(autouse=True)
def images(photos):
    Path("images").mkdir()
    for name in "abc":
        shutil.copy(photos / "train/red/0.png", f"images/{name}.png")


def read(text, encoding="utf-8"):
    Path("labels.csv").write_text(text, encoding, newline="")
    data = ImageFolderDataModule("labels.csv", val_fraction=0)
    return {
        Path(path).name: sorted(data.classes[n] for n in (label if data.multilabel else [label]))
        for path, label in data.splits.samples("train")
    }


def table_of(folder, file, extra=lambda path: ""):
    paths = sorted(folder.rglob("*.png"), key=lambda path: path.name, reverse=True)
    rows = [f"{path.relative_to(file.parent)},{path.parent.name}{extra(path)}" for path in paths]
    file.write_text("\n".join(["path,label", *rows]))
    return file


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("\n", "\r\n,\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("/", "\\"),
        CLEAN.replace("images/", "").replace(".png", ""),
        CLEAN.replace("images/a.png", '"IMAGES/A.PNG"'),
        CLEAN.partition("\n")[2],
        "My pets, 2026\n\n" + CLEAN.replace("path,label", "File Name,CLASS") + "images/a.png,cat\n",
        ",id,label,image\n0,7,cat,a.png\n1,8,big dog,b.png\n2,9,cat,c.png\n",
        "Datei;Tier\na.png;cat\nb.png;big dog\nc.png;cat\n",
        "id,cat,big dog\na,1,0\nb,0,1\nc,TRUE,\n",
    ],
)
def test_a_table_as_people_save_it_reads_as_a_clean_one(text):
    assert read(text) == SINGLE


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spreadsheets_encodings_are_read(encoding):
    assert read(CLEAN, encoding) == SINGLE


@pytest.mark.parametrize(
    "text",
    [
        "path,label\na.png,cat|dog\nb.png,dog\nc.png,\n",
        "path,label\na.png,dog; cat\nb.png,dog\nc.png\n",
        'path,labels\na.png,"cat, dog"\nb.png,dog\nc.png,\n',
        "path,label\na.png,\"['cat', 'dog']\"\nb.png,['dog']\nc.png,[]\n",
        "path;cat;dog\na.png;1;1\nb.png;0;1\nc.png;0;0\n",
        "a.png,cat|dog\nb.png,dog\nc.png,\n",
    ],
)
def test_several_labels_in_any_form(text):
    assert read(text) == SEVERAL


def test_a_comma_that_joins_no_known_labels_is_part_of_one():
    text = 'path,label\na.png,"tench, Tinca tinca"\nb.png,dog\n'
    assert read(text) == {"a.png": ["tench, Tinca tinca"], "b.png": ["dog"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column of photos"),
        pytest.param('"' + CLEAN * 3000, "Check its quotes", id="an open quote"),
        ("path,label\n", "no row below its header"),
        (CLEAN + "d.png,cat\n", "Line 5 .* names the photo 'd.png'"),
        (CLEAN + "a.png,big dog\n", "Line 5 .* another label or split than line 2"),
        (CLEAN.replace("c.png,cat", "c.png,"), "Line 4 .* has no label"),
        (CLEAN.replace("c.png,cat", "c.png,Cat"), "Line 4 .* 'Cat', and an earlier one 'cat'"),
        (CLEAN.replace("c.png,cat", "c.png,cat,dog"), "Line 4 .* has 3 cells"),
        (CLEAN.replace("big dog", '"cat,dog"'), "'cat,dog' could be one label or several"),
        ("path,tags\na.png,haze forest\nb.png,clear forest\n", "one label or several"),
        ("path,animal,colour\na.png,cat,red\n", "could be any of 'animal', 'colour'"),
        ("path,cat,dog\na.png,1,0\nb.png,NaN,1\n", "Line 3 has 'NaN' under 'cat'"),
        ("path,label,split\na.png,cat,later\n", "Line 2 .* has the split 'later'"),
        ("path,label,split\na.png,cat,train\nb.png,dog,val\n", "not trained on: dog"),
    ],
)
def test_a_table_that_is_wrong_or_ambiguous_is_refused(text, message):
    with pytest.raises(PROMError, match=message):
        read(text)
        ImageFolderDataModule("labels.csv").splits.samples("val")


def test_a_name_that_fits_two_files_is_refused():
    shutil.copytree("images", "more")
    with pytest.raises(PROMError, match=r"could be images/a\.png, more/a\.png"):
        read(CLEAN.replace("images/", ""))


def test_a_column_gives_the_splits():
    text = "path,label,Split\na.png,cat,Train\nb.png,cat,validation\nc.png,cat,TEST\n"
    Path("labels.csv").write_text(text)
    splits = ImageFolderDataModule("labels.csv").splits
    names = [[Path(path).stem for path, _ in splits.samples(s)] for s in ("train", "val", "test")]
    assert names == [["a"], ["b"], ["c"]]


@pytest.mark.parametrize("part", ["", "train"])
def test_a_table_gives_the_photos_that_their_folders_give(photos, part):
    root = shutil.copytree(photos / part, Path("photos"))
    data = [ImageFolderDataModule(each) for each in (root, table_of(root, root / "labels.csv"))]
    assert data[0].classes == data[1].classes == CLASSES
    for split in ("train", "val"):
        assert list(data[0].splits.samples(split)) == list(data[1].splits.samples(split)) != []


def test_a_table_trains_the_model_that_its_folders_train(photos, prom):
    root = shutil.copytree(photos, Path("photos"))
    table = table_of(root, root / "labels.csv")
    for data, out in ((root, "one"), (table, "other")):
        assert prom("fit", "--model", SMALLEST, "--data", data, "--out", out, *QUICK_FIT)[0] == 0
    assert same_state(zoo.load("one"), zoo.load("other"))

    table.write_text(table.read_text().replace("train/red/0.png,red", "train/red/0.png,blue"))
    status, _, error = prom("fit", "--resume", "other", "--epochs", 2)
    assert status == 2
    assert "changed: labels.csv" in error


def test_several_labels_get_a_sigmoid_each_from_the_command_to_its_answers(photos, prom):
    root = shutil.copytree(photos, Path("photos"))
    table = table_of(root, root / "labels.csv", lambda path: "|warm" * (path.parent.name == "red"))
    assert prom("fit", "--model", SMALLEST, "--data", table, "--out", "run", *QUICK_FIT)[0] == 0
    model = zoo.load("run")
    assert (model.info.labels, model.info.activation) == ([*CLASSES, "warm"], "sigmoid")

    images, ticks = next(iter(ImageFolderDataModule(table, 32).val_dataloader()))
    assert ticks[::3].tolist() == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]]
    logits = model(images).detach()
    options = ("--data", table, "--per-class", "--mistakes", "--format", "json")
    result = json.loads(prom("validate", "run", *options)[1])
    recalls = ((logits > 0) * ticks).sum(0) / ticks.sum(0)
    assert [score["recall"] for score in result["classes"]] == pytest.approx(recalls.tolist())
    assert "one label for each photo" in prom("validate", "run", "--data", table, "--confusion")[2]

    assert prom("export", "run", "model.safetensors")[0] == 0
    photo = os.fspath(root / "val/blue/0.png")
    output = prom("predict", "model.safetensors", photo, "--top", 4, "--format", "json")[1]
    [answer] = json.loads(output)
    shares = [guess["probability"] for guess in answer["predictions"]]
    assert shares == pytest.approx(torch.sigmoid(logits[0]).sort().values.flip(0), abs=0.01)
