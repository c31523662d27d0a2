import os
import shutil
import tracemalloc
import unicodedata

import pytest
import torch

from lightning_prom import (
    ImageClassifier,
    ImageFolderDataModule,
    PROMCallback,
    PROMError,
    PROMWarning,
)
from lightning_prom.training.data.samples import Samples
from tests.support import CLASSES, TinyNet, trainer, write_photos


def paths(loader):
    return {path for path, _ in loader.dataset.samples}


def labels(loader):
    return sorted(torch.cat([labels for _, labels in loader]).tolist())


def test_clutter_changes_neither_classes_nor_counts(tmp_path):
    decomposed = unicodedata.normalize("NFD", "rosé wine")
    train = write_photos(tmp_path / "train", 2, ["blue", decomposed])
    write_photos(tmp_path / "val", 1, ["blue", "rosé wine"])
    write_photos(train, 1, [".ipynb_checkpoints", "__MACOSX", "blue/.hidden", "blue/@eaDir"])
    (train / "empty").mkdir()
    (train / "blue" / "0.png").rename(train / "blue" / "my photo.PNG")
    (train / "blue" / "loop").symlink_to(train / "blue")
    for name in ("Thumbs.db", "._1.png", ".DS_Store", "notes.txt"):
        (train / "blue" / name).write_bytes(b"junk")
    data = ImageFolderDataModule(tmp_path, 8)
    assert (data.classes, data.num_classes) == (["blue", "rosé wine"], 2)
    assert (labels(data.train_dataloader()), labels(data.val_dataloader())) == (
        [0, 0, 1, 1],
        [0, 1],
    )


@pytest.mark.parametrize("name", ["val", "Valid", "VALIDATION", "test"])
def test_the_validation_folder_is_found(tmp_path, name):
    write_photos(tmp_path / "Train", 2)
    write_photos(tmp_path / name, 1)
    assert labels(ImageFolderDataModule(tmp_path, 8).val_dataloader()) == [0, 1, 2]


@pytest.mark.parametrize("inner", ["", "train"])
def test_without_one_a_seeded_share_of_each_class_is_held_out(tmp_path, inner):
    write_photos(tmp_path / inner, 10)
    data = ImageFolderDataModule(tmp_path, 8)
    assert labels(data.val_dataloader()) == [0, 0, 1, 1, 2, 2]
    assert len(paths(data.train_dataloader()) | paths(data.val_dataloader())) == 30
    assert len(paths(data.train_dataloader())) == 24
    assert "6 of its 30 images are held out" in data.splits.summary()
    same, other = (ImageFolderDataModule(tmp_path, 8, seed=seed) for seed in (0, 1))
    assert (
        paths(same.val_dataloader())
        == paths(data.val_dataloader())
        != paths(other.val_dataloader())
    )


def test_a_class_may_be_called_like_a_split(tmp_path):
    write_photos(tmp_path, 5, ["bus", "test", "train"])
    assert ImageFolderDataModule(tmp_path, 8).classes == ["bus", "test", "train"]


def test_labels_follow_the_training_classes(tmp_path):
    write_photos(tmp_path / "train", 1)
    write_photos(tmp_path / "val", 1, ["red"])
    assert labels(ImageFolderDataModule(tmp_path, 8).val_dataloader()) == [2]
    write_photos(tmp_path / "val", 1, ["gren"])
    with pytest.raises(PROMError, match=r"gren.*Did you mean 'green'"):
        ImageFolderDataModule(tmp_path, 8).setup("fit")


def test_tiny_imagenet_is_read_as_it_is_distributed(tmp_path):
    write_photos(tmp_path / "train", 2, ["n02/images", "n01/images"])
    write_photos(tmp_path / "val", 3, ["images"])
    rows = "0.png\tn02\t0\t0\t9\t9\n1.png\tn01\t0\t0\t9\t9\n2.png\tn02\t0\t0\t9\t9\n"
    (tmp_path / "val" / "val_annotations.txt").write_text(rows)
    (tmp_path / "words.txt").write_text(
        "n01\tgoldfish, Carassius auratus\nn02\ttabby\nn03\tother\n"
    )
    data = ImageFolderDataModule(tmp_path, 8)
    assert (data.classes, data.labels) == (["n01", "n02"], ["goldfish", "tabby"])
    assert labels(data.val_dataloader()) == [0, 1, 1]


@pytest.mark.parametrize("workers", [0, 1])
def test_broken_files_are_named_once_and_skipped(tmp_path, photos, workers):
    root = shutil.copytree(photos, tmp_path / "copy")
    whole = (root / "train/red/0.png").read_bytes()
    (root / "train/red/cut.png").write_bytes(whole[: len(whole) // 2])
    (root / "val/blue/empty.jpg").touch()
    data = ImageFolderDataModule(root, 8, 5, num_workers=workers)
    with pytest.warns(PROMWarning) as caught:
        trainer().fit(ImageClassifier(TinyNet()), data)
        assert len(labels(data.val_dataloader())) == 9
    messages = [str(warning.message) for warning in caught]
    for name in ("train/red/cut.png", "val/blue/empty.jpg"):
        assert sum(str(root / name) in message for message in messages) == 1


@pytest.mark.filterwarnings("ignore:Skipped an image")
@pytest.mark.parametrize(("good", "broken"), [(2, 58), (54, 6), (1, 2)])
def test_too_many_broken_files_are_an_error(tmp_path, good, broken):
    write_photos(tmp_path / "val", good, ["blue"])
    for number in range(broken):
        (tmp_path / f"val/blue/{number}.jpg").touch()
    with pytest.raises(PROMError, match=rf"At least {broken} of .*too many.*0\.jpg"):
        labels(ImageFolderDataModule(tmp_path, 8, 64).val_dataloader())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no named pipes in folders")
def test_named_pipes_are_left_out(tmp_path):
    write_photos(tmp_path, 1)
    for name in ("red/x.jpg", "words.txt"):
        os.mkfifo(tmp_path / name)
    assert labels(ImageFolderDataModule(tmp_path, 8).train_dataloader()) == [0, 1, 2]


@pytest.mark.parametrize(("count", "batch_size"), [(1, 32), (3, 4)])
def test_few_images_and_a_last_batch_of_one_train(tmp_path, count, batch_size):
    write_photos(tmp_path / "train", count)
    write_photos(tmp_path / "val", 1)
    run = trainer(PROMCallback())
    # At 2 px the feature maps are 1×1, where batch norm rejects a batch of one.
    run.fit(ImageClassifier(TinyNet()), ImageFolderDataModule(tmp_path, 2, batch_size))
    assert run.global_step == 2 * (1 if count == 1 else 2)  # the ninth image has no batch


@pytest.mark.parametrize(("size", "resize"), [(224, 256), (64, 64)])
def test_validation_matches_torchvisions_preprocessing(photos, size, resize):
    from PIL import Image
    from torchvision.transforms._presets import ImageClassification

    data = ImageFolderDataModule(photos, size)
    image = Image.open(photos / "val" / CLASSES[0] / "0.png")
    expected = ImageClassification(crop_size=size, resize_size=resize)(image)
    torch.testing.assert_close(next(iter(data.val_dataloader()))[0][0], expected)
    torch.testing.assert_close(data.preprocessing.transform()(image), expected)
    assert next(iter(data.train_dataloader()))[0].shape == (24, 3, size, size)


def test_an_index_costs_little_more_than_its_paths():
    tracemalloc.start()
    samples = Samples((f"/data/train/n01440764/n01440764_{n:07}.JPEG", 1) for n in range(50_000))
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert samples[49_999] == ("/data/train/n01440764/n01440764_0049999.JPEG", 1)
    assert used < 50_000 * (44 + 24)


def test_mistakes_are_named(tmp_path, photos):
    with pytest.raises(PROMError, match=r"Did you mean .*photos"):
        ImageFolderDataModule(photos.with_name("fotos"))
    with pytest.raises(PROMError, match="no class folders"):
        ImageFolderDataModule(tmp_path)
    with pytest.raises(PROMError, match="from 1 to 8192"):
        ImageFolderDataModule(photos, 100_000)
