"""Test splits, links between folders, and files of labels."""

import pytest
import torch

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMError, PROMWarning
from lightning_prom.runtime.folders import image_files
from tests.support import CLASSES, TinyNet, trainer, write_photos


def labels(loader):
    return torch.cat([labels for _, labels in loader]).tolist()


@pytest.mark.parametrize("name", ["test", "Testing"])
def test_testing_scores_the_test_folder(tmp_path, name):
    write_photos(tmp_path / "train", 2)
    write_photos(tmp_path / "val", 1)
    write_photos(tmp_path / name, 2, ["red"])
    network, data = TinyNet(), ImageFolderDataModule(tmp_path, 8)
    network.classifier[1].bias.data = torch.tensor([0.0, 0.0, 99.0])  # it always says red
    module = ImageClassifier(network)
    assert trainer().test(module, data, verbose=False)[0]["test/top1"] == 1
    assert trainer().validate(module, data, verbose=False)[0]["val/top1"] == pytest.approx(1 / 3)
    assert data.splits.source("test") == str(tmp_path / name)
    assert labels(data.evaluation_loader("train")) == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("part", ["", "train"])
def test_validation_images_do_not_pass_for_test_images(photos, part):
    with pytest.raises(PROMError, match=r"no test/CLASS/ folders.*trainer\.validate"):
        trainer().test(ImageClassifier(TinyNet()), ImageFolderDataModule(photos / part, 8))
    whole = ImageFolderDataModule(photos / "val", 8, val_fraction=1)
    assert len(labels(whole.test_dataloader())) == 9


@pytest.mark.parametrize(
    "folders",
    [
        ["training_set/cat", "training_set/dog", "test_set/cat", "test_set/dog"],
        ["seg_train/seg_train/sea", "seg_test/seg_test/sea", "seg_pred/seg_pred"],
        ["train", "test"],
    ],
)
def test_splits_are_not_taken_for_classes(tmp_path, folders):
    with pytest.raises(PROMError, match="look like splits"):
        ImageFolderDataModule(write_photos(tmp_path, 1, folders))


@pytest.mark.parametrize("unlabelled", ["test", "test/images"])
def test_a_test_folder_without_labels_is_refused(tmp_path, unlabelled):
    write_photos(tmp_path / "train", 2)
    write_photos(tmp_path / "val", 1)
    write_photos(tmp_path, 5, [unlabelled])
    data = ImageFolderDataModule(tmp_path, 8)
    assert labels(data.val_dataloader()) == [0, 1, 2]
    with pytest.raises(PROMError, match="test has no class folders, so its images have no labels"):
        trainer().test(ImageClassifier(TinyNet()), data)


@pytest.mark.parametrize(
    ("link", "target"),
    [
        ("train/blue/link", "train"),
        ("train/blue/link", "."),
        ("train/blue/link", ".."),
        ("train/blue/link", "train/red"),
        ("train/blue/link", "val"),
        ("train/blue/link", "val/blue"),
        ("train/blue/link", "train/blue/link"),
        ("train/link", "train"),
        ("train/link", "."),
        ("train/link", "val"),
    ],
)
def test_a_link_gives_no_image_a_second_label(tmp_path, link, target):
    root = tmp_path / "data"
    write_photos(root / "train", 2)
    write_photos(root / "val", 1)
    (root / link).symlink_to(root / target)
    data = ImageFolderDataModule(root, 8)
    assert data.classes == CLASSES
    assert labels(data.evaluation_loader("train")) == [0, 0, 1, 1, 2, 2]
    assert len(list(image_files(root))) == 9


def test_links_to_folders_elsewhere_are_followed_once(tmp_path):
    pool, root = write_photos(tmp_path / "pool", 2), tmp_path / "data"
    (root / "blue").mkdir(parents=True)
    for name in ("first", "second"):
        (root / "blue" / name).symlink_to(pool / "blue")
    for name in ("red", "scarlet"):
        (root / name).symlink_to(pool / "red")
    with pytest.warns(PROMWarning, match="scarlet is a link to the class red"):
        data = ImageFolderDataModule(root, 8, val_fraction=0)
        assert labels(data.evaluation_loader("train")) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "line",
    [
        "{}\t{}, a synonym",
        "{} {}, a synonym",
        "{}    {}",
        "{} \t {}\tmore",
        '"{}"\t"{}, a synonym"',
        "'{}': '{}',",
        '"{}","{}"',
        '"{}\t{}"," a synonym"',
        "{},{}",
        "{};{};",
        "{};{};another column",
        '"{}";"{}";"another column"',
        "{} = “{}”",
    ],
)
@pytest.mark.parametrize(("case", "name"), [(str, "words.txt"), (str.upper, "Words.TXT")])
def test_labels_are_read_as_people_write_them(tmp_path, line, case, name):
    wanted = {"n01": "gold fish", "sea": "jack-o'-lantern", "sea lion": "Otariinae"}
    write_photos(tmp_path, 1, wanted)
    text = "\r\n".join(line.format(case(key), label) for key, label in wanted.items())
    (tmp_path / name).write_text(text, encoding="utf-8-sig")
    assert ImageFolderDataModule(tmp_path, 8).labels == list(wanted.values())


@pytest.mark.parametrize(
    ("line", "label"),
    [
        ('a b\t"sea\nlion"', "sea lion"),
        ('a b,"sea\tlion"', "sea lion"),
        ('a b\t"12"" ruler, rule"', '12" ruler'),
        ('a b\t12" ruler', '12" ruler'),
        ('a b;"this; that"', "this; that"),
        ("a\xa0b\tsea\xa0lion", "sea lion"),
    ],
)
def test_a_label_from_a_spreadsheet_or_a_web_page_is_read_whole(tmp_path, line, label):
    write_photos(tmp_path, 1, ["a b", "c"])
    (tmp_path / "words.txt").write_text(f'{line}\nc\tdisk 5"\n', "utf-8")
    assert ImageFolderDataModule(tmp_path, 8).labels == [label, 'disk 5"']


def test_a_class_without_a_label_is_named(tmp_path):
    write_photos(tmp_path, 1, ["a", "b"])
    (tmp_path / "words.txt").write_text("a\tant\nbee\n")
    with pytest.warns(PROMWarning, match="no label for b,"):
        assert ImageFolderDataModule(tmp_path, 8).labels == ["ant", "b"]


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        ("words.txt", "a\tant\nb\tbee\nb\tbat", "both 'bee' and 'bat'"),
        ("words.txt", 'a\t"ant\nb\tbee', "quote before 'ant' is not closed"),
        ("words.txt", 'a;"ant\nb;bee"', "quote before 'ant' is not closed"),
        ("words.txt", '"a","ant\n"b","bee"', "quote before 'ant' is not closed"),
        ("words.txt", "a " * 1001, "over 2,000 characters"),
        ("val/val_annotations.txt", "0.png\ta\n0.png\tb", "0.png in both a and b"),
        ("val/val_annotations.txt", "a\t0.png", "no class for 0.png"),
    ],
    ids=["twice", "a stray quote", "two", "among others", "long", "annotated twice", "reversed"],
)
def test_a_table_that_cannot_be_followed_is_refused(tmp_path, table, text, message):
    write_photos(tmp_path / "train", 1, ["a", "b"])
    write_photos(tmp_path / "val", 1, ["images"])
    (tmp_path / table).write_text(text)
    with pytest.raises(PROMError, match=message):
        ImageFolderDataModule(tmp_path, 8).val_dataloader()


@pytest.mark.parametrize("line", ["my 0.png,red,0", "my 0.png;red;0", '"my\xa00.png"\t"red"'])
def test_annotations_may_come_from_a_spreadsheet(tmp_path, line):
    write_photos(tmp_path / "train", 1)
    folder = write_photos(tmp_path / "val", 1, ["images"])
    (folder / "images/0.png").rename(folder / "images/my 0.png")
    (folder / "val_annotations.txt").write_text(line, "utf-8")
    assert labels(ImageFolderDataModule(tmp_path, 8).val_dataloader()) == [2]


def test_annotations_may_use_spaces_and_a_missing_file_is_named(tmp_path):
    write_photos(tmp_path / "train", 1)
    write_photos(tmp_path / "val", 1, ["images"])
    (tmp_path / "val" / "val_annotations.txt").write_text("0.png red 0 0\ngone.png blue 0 0\n")
    with pytest.warns(PROMWarning, match=r"gone\.png"):
        assert labels(ImageFolderDataModule(tmp_path, 8).val_dataloader()) == [2]
