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


def read(text, encoding="utf-8", **columns):
    Path("labels.csv").write_text(text, encoding, newline="")
    data = ImageFolderDataModule("labels.csv", val_fraction=0, **columns)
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
        "a,cat\nb,big dog\nc,cat\n",
        "Datei;Tier\na;cat\nb;big dog\nc;cat\n",
        "file,name\na.png,cat\nb.png,big dog\nc.png,cat\n",
        "name,path,kind\na,images/a.png,cat\nb,images/b.png,big dog\nc,images/c.png,cat",
        'file,cat,big dog,Notes\na.png,1e0,0,"dark,\nwet"\nb.png,0,1,12" ruler\nc.png,1,0,\n',
        "# file,cat,big dog\na.png,1.0e+00,0.0e+00\nb.png,0.0e+00,1.0e+00\nc.png,1.0e+00,0.0e+00\n",
        "file;cat;big dog\na.png;1,0;0,0\nb.png;0,0;1,0\nc.png;1,0;0,0\n",
        " file | cat | big dog\n---+---+---\n a.png | t | f\n b.png | f | t\n c.png | t | f\n",
        "path,label\na.png,['cat']\nb.png,['big dog']\nc.png,['cat']\n",
        'path,label\n"a.png" ,"cat" \n"b.png" ,"big dog"\nc.png,cat\n',
        "Image,Id\na.png,cat\nb.png,big dog\nc.png,cat\n",
        "file,description\na.png,cat\nb.png,big dog\nc.png,cat\n",
        "file;cat;big dog\na.png;x;\nb.png;;x\nc.png;X;\n",
        "id,file,label\nc,a.png,cat\na,b.png,big dog\nb,c.png,cat\n",
        "file,url,label\na.png,x/1.jpg,cat\nb.png,x/2.jpg,big dog\nc.png,x/3.jpg,cat\n",
        "path,label\na.png,cat\n# d.png,cat\nb.png,big dog\nc.png,cat\n",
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
        "path,label\na.png,['cat' 'dog']\nb.png,['dog']\nc.png,[]\n",
        "path;label\na.png;('cat', 'dog')\nb.png;('dog',)\nc.png;()\n",
        "path;label\na.png;{cat,dog}\nb.png;{dog}\nc.png;{}\n",
        'path;label\na.png;["cat","dog"]\nb.png;dog\nc.png;\n',
        "path;label\na.png;[np.str_('cat'), np.str_('dog')]\nb.png;[np.str_('dog')]\nc.png;[]\n",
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
        (CLEAN + "images/a.png,big dog\n", "Line 5 .* another label or split than line 2"),
        (CLEAN.replace("c.png,cat", "c.png,"), "Line 4 .* has no label"),
        (CLEAN.replace("c.png,cat", "c.png,Cat"), "Line 4 .* 'Cat', and an earlier one 'cat'"),
        (CLEAN.replace("c.png,cat", "c.png,cat,dog"), "Line 4 .* has 3 cells"),
        (CLEAN.replace("big dog", '"cat,dog"'), "'cat,dog' could be one label or several"),
        ("path,tags\na.png,haze forest\nb.png,clear forest\n", "one label or several"),
        ("path,animal,colour\na.png,cat,red\n", "could be any of 'animal', 'colour'"),
        ("path,cat,dog\na.png,1,0\nb.png,NaN,1\n", "Line 3 has 'NaN' under 'cat'"),
        (
            'path,label,notes\na.png,cat,\nb.png,dog,"odd\nc.png,cat,\n',
            "Line 3 .* starts with a quote",
        ),
        (
            'path,label,notes\na.png,cat,"odd\nb.png,dog,\nc.png,cat,5"\n',
            "Line 2 .* starts with a quote",
        ),
        ("file,name,date\na.png,cat,2026-01-02\n", "any of 'name', 'date'. .* label_column"),
        ("file,description,date\na.png,cat,2026-01-02\n", "any of 'description', 'date'"),
        ("Image,Id,year\na.png,cat,2025\nb.png,cat,2026\n", "any of 'Id', 'year'"),
        ("file,size\n" + "".join(f"{n}.png,{n}.5\n" for n in range(9)), "labels could be 'size'"),
        ("file;cat;dog\na.png;WAHR;FALSCH\n", "Line 2 has 'WAHR' under 'cat'"),
        ("file;age\na.png;(0, 2)\nb.png;(4, 6)\nc.png;(0, 2)\n", "one label or several"),
        ("file,label,Usage\na.png,cat,Training\nb.png,cat,PublicTest\n", "split could be"),
        ("file,label,train_test\na.png,cat,0\nb.png,cat,1\n", "split could be"),
        ("file,label,valid_col\na.png,cat,0\nb.png,cat,1\n", "split could be"),
        ("file,cat,tag\na.png,1,0\nb.png,0,1\n", "any of 'cat', 'tag'. .* list those columns"),
        ("file,cat,dog,by\na.png,1,0,me\nb.png,0,1,you\n", "Line 2 has 'me' under 'by'"),
        (
            "file,cat,dog,valid\na.png,1,0,0\nb.png,0,1,1\n",
            "split could be 'valid'. .* split_column",
        ),
        ("file,cat,cat\na.png,1,0\nb.png,0,1\n", "two columns called 'cat'"),
        ("gone,cat\na,dog\nb,cat\n", "Line 1 .* names no photo that is there"),
        ("path;label\na.png;[1, 0, 1]\nb.png;[0, 1, 0]\n", "Line 2 .* a row of numbers"),
        ("path;label\na.png;[0. 1.]\nb.png;[1. 0.]\n", "Line 2 .* a row of numbers"),
        ("path;label\na.png;[False  True]\nb.png;[ True False]\n", "Line 2 .* a row of numbers"),
        ('[{"path":"a.png","label":"cat"}]', "is JSON. Save the table as CSV"),
        ("path;label\na.png;1 0 0\nb.png;0 1 0\n", "Line 2 .* a row of numbers"),
        ("path;label\na.png;{'cat': 1, 'dog': 0}\n", "neither a name nor a list"),
        ("path,label\na.png,tensor(1)\n", "neither a name nor a list"),
        ("path,label\na.png,cat dog\nb.png,dog\nc.png,cat\n", "one label or several"),
        *(
            (CLEAN.replace("big dog", mark), "Line 3 .* marks a missing value")
            for mark in ("#N/A", "#REF!", "#DIV/0!", "NaN", "<NA>", "NULL", "\\N")
        ),
        pytest.param(CLEAN + "x" * 300 + ".png,cat", "Line 5 .* names the photo", id="long"),
        ("PK\x03\x04", "is a workbook .* Save the table as CSV"),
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


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["16 0", "7", "0"], [["0", "16"], ["7"], ["0"]]),
        (["[16  0]", "[7]", "[0]"], [["0", "16"], ["7"], ["0"]]),
        (["1.0", "2.000e+00", "1"], [["1"], ["2"], ["1"]]),
        (["10 000", "500", "500"], [["10 000"], ["500"], ["500"]]),
        (["1.5", "007", "1.0"], [["1.5"], ["007"], ["1.0"]]),
        (["(other)", "none", "hot dog"], [["(other)"], ["none"], ["hot dog"]]),
    ],
)
def test_numbers_and_odd_names_are_the_labels_that_are_meant(cells, labels):
    rows = [f"{name},{cell}" for name, cell in zip("abc", cells, strict=True)]
    assert list(dict(sorted(read("\n".join(["Id,Target", *rows])).items())).values()) == labels


@pytest.mark.parametrize("name", ["photo", "image", "name", "index", "notes", "+"])
def test_a_class_may_be_called_like_another_column(name):
    found = read(f"file,cat,{name}\na.png,1,0\nb.png,0,1\nc.png,1,0\n")
    assert found == SINGLE | {"b.png": [name]}


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("file,name,date", "{0}.png,{1},today", {"label_column": "Name"}),
        ("image_id,mask,label", "{0},masks/{0}_.png,{1}", {"path_column": "image_id"}),
        ("file,label,set", "{0}.png,{1},base", {"split_column": "none"}),
        ("file,cat,big dog,by", "{0}.png,{2:d},{3:d},me", {"label_column": ["cat", "big dog"]}),
        ("", "{0}.png,me,{1}", {"label_column": "3"}),
    ],
)
def test_naming_a_column_settles_a_table_with_two_meanings(header, row, columns):
    Path("masks").mkdir()
    for name in "abc":
        shutil.copy(f"images/{name}.png", f"masks/{name}_.png")
    rows = [
        row.format(n[0], label, label == "cat", label != "cat") for n, [label] in SINGLE.items()
    ]
    text = "\n".join([header, *rows])
    with pytest.raises(PROMError, match=next(iter(columns))):
        read(text)
    assert read(text, **columns) == SINGLE


@pytest.mark.parametrize(
    "namesake", ["masks/c.png", "test/c.png", "images/c.jpg", "more/images/c.png"]
)
@pytest.mark.parametrize("folder", ["", "images/"])
def test_a_missing_photo_never_gives_way_to_a_namesake(namesake, folder):
    Path(namesake).parent.mkdir(parents=True, exist_ok=True)
    Path("images/c.png").rename(namesake)
    with pytest.raises(PROMError, match=r"Line 4 .* names the photo"):
        read(CLEAN.replace("images/", folder))


@pytest.mark.parametrize("folders", ["part_1 part_2 part_2", "felines canines felines"])
def test_bare_names_are_found_in_numbered_folders_and_in_one_for_each_class(folders):
    for name, folder in zip(SINGLE, folders.split(), strict=True):
        os.renames(f"images/{name}", f"{folder}/{name}")
    assert read(CLEAN.replace("images/", "")) == SINGLE


def test_a_missing_validation_photo_does_not_give_way_to_a_training_photo():
    shutil.copy("images/a.png", "images/d.png")
    for name, folder in zip("abcd", ["train", "val", "val", "train"], strict=True):
        os.renames(f"images/{name}.png", f"{folder}/{name}.png")
    with pytest.raises(PROMError, match=r"Line 5 .* names the photo 'd'"):
        read("id,label,split\na,cat,train\nb,cat,val\nc,cat,val\nd,cat,val\n")


@pytest.mark.parametrize(
    "text",
    [
        "file,label\na.png,car\nb.png,train\nc.png,bus",
        "file,car,train,bus\na.png,1,0,0\nb.png,0,1,0\nc.png,0,0,1",
    ],
)
def test_a_class_may_be_the_vehicle_called_train(text):
    Path("images").rename("train")
    assert read(text) == {"a.png": ["car"], "b.png": ["train"], "c.png": ["bus"]}


def test_paths_may_start_above_the_tables_folder():
    Path("images/labels.csv").write_text(CLEAN)
    found = ImageFolderDataModule("images/labels.csv", val_fraction=0).splits.samples("train")
    assert [Path(path) for path, _ in found] == [Path(f"images/{name}.png") for name in "bac"]


def test_the_numbers_that_pandas_gives_columns_are_a_header():
    assert read(",0,1\n0,a.png,1\n1,b.png,0\n") == {"a.png": ["1"], "b.png": ["0"]}


@pytest.mark.parametrize(
    ("cells", "separator", "labels"),
    [
        (["cat dog", "dog", "cat"], " ", [["cat", "dog"], ["dog"], ["cat"]]),
        (["sea lion", "sea", "lion"], "none", [["sea lion"], ["sea"], ["lion"]]),
        (["None", "NA", "-"], "none", [["None"], ["NA"], ["-"]]),
    ],
)
def test_naming_the_separator_settles_cells_with_two_meanings(cells, separator, labels):
    text = "file,labels\na.png,{}\nb.png,{}\nc.png,{}\n".format(*cells)
    with pytest.raises(PROMError, match="label_separator"):
        read(text)
    assert read(text, label_separator=separator) == dict(zip(SINGLE, labels, strict=True))


def test_bare_names_are_found_in_the_folders_of_their_classes():
    for name, [label] in SINGLE.items():
        Path("images", label).mkdir(exist_ok=True)
        Path("images", name).rename(Path("images", label, name))
    assert read(CLEAN.replace("images/", "")) == SINGLE


@pytest.mark.parametrize(
    ("name", "typed"),
    [("a  b", "a  b"), ("9.41\u202fAM", "9.41\u202fAM"), ("e\u0301", "e\u0301"), ("e\u0301", "é")],
)
def test_a_file_outside_the_tables_folder_is_found_whatever_its_name(name, typed):
    photo = Path("images/a.png").rename(f"images/{name}.png").absolute()
    Path("tables").mkdir()
    Path("tables/t.csv").write_text(f"path,label\n{photo.with_stem(typed)},cat\n", "utf-8")
    assert list(ImageFolderDataModule("tables/t.csv").splits.samples("train")) == [(str(photo), 0)]


def test_a_root_whose_name_is_too_long_is_missing_like_any_other():
    with pytest.raises(PROMError, match="There is no folder"):
        ImageFolderDataModule("x" * 300)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("Split", ["Train", "validation", "TEST"], "a b c"),
        ("Usage", ["train", "dev", "test"], "a b c"),
        ("phase", ["train", "eval", "test"], "a b c"),
        ("is_holdout", ["no", "yes", "no"], "ac b b"),
        ("is_valid", ["0", "1", "0"], "ac b b"),
        ("is_train", ["True", "False", "True"], "ac b b"),
    ],
)
@pytest.mark.parametrize(("classes", "labels"), [("label", "cat"), ("cat,dog", "1,0")])
def test_a_column_gives_the_splits(name, cells, expected, classes, labels):
    rows = [f"{photo}.png,{labels},{cell}" for photo, cell in zip("abc", cells, strict=True)]
    Path("labels.csv").write_text("\n".join([f"fname,{classes},{name}", *rows]))
    splits = ImageFolderDataModule("labels.csv").splits
    found = ["".join(Path(p).stem for p, _ in splits.samples(s)) for s in ("train", "val", "test")]
    assert (found, splits.classes) == (expected.split(), ["cat"])


def test_paths_give_the_splits_below_a_folder_that_they_share(photos):
    table = table_of(shutil.copytree(photos, Path("set/all")), Path("set/labels.csv"))
    assert ImageFolderDataModule(table).splits.source("val") == f"the val rows of {table}"


def test_test_rows_without_labels_cannot_be_scored():
    Path("labels.csv").write_text("path,label,split\na.png,cat,train\nb.png,cat,val\nc.png,,test")
    with pytest.raises(PROMError, match=r"test rows .* have no labels"):
        ImageFolderDataModule("labels.csv").test_dataloader()


def test_the_commands_take_the_columns_and_say_which_split_they_use(photos, prom, caplog):
    root = shutil.copytree(photos, Path("photos"))
    table = table_of(root, root / "labels.csv", lambda path: f",today,{'val' in path.parts}")
    table.write_text(table.read_text().replace("path,label", "file,name,date,valid"))
    columns = ("--label-column", "name", "--split-column", "valid", "--label-separator", "none")
    options = ("--model", SMALLEST, "--data", table, "--out", "run", *QUICK_FIT)
    assert prom("fit", *options, *columns)[0] == 0
    assert f"validating on 9 from the val rows of {table}" in caplog.text
    assert "on 9 images" in prom("validate", "run", "--data", table)[1]
    other = shutil.copy(table, root / "other.csv")
    assert "--split-column" in prom("validate", "run", "--data", other)[2]
    assert "on 9 images" in prom("validate", "run", "--data", other, *columns)[1]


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
