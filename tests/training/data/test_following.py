"""The datamodule follows what a network or a checkpoint records."""

import hashlib
import json
import random
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMError
from lightning_prom.models.description import BY_POSITION, Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from tests.support import CLASSES, ROOT, TinyNet, UserModule, trainer, write_photos


def names(data, split):
    return {Path(path).relative_to(data.root).as_posix() for path, _ in data.splits.samples(split)}


def trained_on(root, **options):
    """The datamodule, and the record of a model that it trained, as a file would store it."""
    data = ImageFolderDataModule(root, 8, **options)
    stored = json.dumps(Description(**data.metadata()).to_dict())
    return data, Description.from_dict(json.loads(stored))


def following(facts, root, binding=True, **options):
    data = ImageFolderDataModule(root, **options)
    data.follow(facts, binding)
    return data


def add_photos(root, count, classes=CLASSES):
    for path in write_photos(Path("new"), count, classes, seed=9).glob("*/*"):
        path.rename(root / path.parent.name / f"!new {path.name}")


@pytest.mark.parametrize("binding", [True, False])
def test_no_photo_changes_sides_whatever_happens_to_the_others(binding):
    before, facts = trained_on(write_photos(Path("photos"), 30), seed=7, val_fraction=0.3)
    root = Path(shutil.move("photos", "moved"))
    add_photos(root, 20)
    gone = {*sorted(names(before, "train"))[::5], *sorted(names(before, "val"))[::5]}
    for name in gone:
        (root / name).unlink()
    after = following(facts, root, binding)
    for split in ("train", "val"):
        new = {name for name in names(after, split) if "new" in name}
        assert new
        assert names(after, split) - new == names(before, split) - gone
    assert not any(
        name in json.dumps(facts.for_shipping().split) for name in [*CLASSES, "photos", ".png"]
    )


def test_a_checkpoint_of_any_module_keeps_the_split():
    root, run = write_photos(Path("photos"), 10), trainer(max_epochs=1)
    run.fit(UserModule(), before := ImageFolderDataModule(root, 8))
    run.save_checkpoint("last.ckpt")
    add_photos(root, 10)
    after = ImageFolderDataModule(root)
    trainer().fit(UserModule(), after, ckpt_path="last.ckpt", weights_only=True)
    assert after.preprocessing.image_size == 8
    assert all(names(before, split) <= names(after, split) for split in ("train", "val"))


def test_a_model_of_0_1_0_keeps_the_split_that_it_had():
    root = write_photos(Path("photos"), 10)
    chosen = {f"{c}/{n}.png" for c in CLASSES for n in random.Random(f"0/{c}").sample(range(10), 2)}
    stored = {"classes": CLASSES, "labels": CLASSES, "data": "photos"}
    old = following(Description.from_dict(stored), root)
    assert names(old, "val") == chosen
    resumed = Description(**old.metadata())
    assert names(following(resumed, root), "val") == chosen
    add_photos(root, 1)
    assert names(following(resumed, root), "val") == chosen
    sizes = {hashlib.blake2b(b"blue", digest_size=6).hexdigest().lstrip("0"): 10}
    resumed_by_0_2_0 = replace(resumed, split={"fraction": 0.2, "seed": 0, "sizes": sizes})
    with pytest.raises(PROMError, match="had 10 images in training and has 11"):
        following(resumed_by_0_2_0, root).val_dataloader()


def test_a_pickle_of_0_1_0_is_known_to_have_split_by_position():
    network = torch.load(ROOT / "tests/fixtures/v1-model.pt", weights_only=False)
    assert (network.info.split, network.info.activation) == (BY_POSITION, "softmax")


def test_a_later_model_without_a_split_is_not_taken_for_one_of_0_1_0():
    later = Description.from_dict(Description(labels=CLASSES, data="photos").to_dict())
    with pytest.raises(PROMError, match="held out cannot be found"):
        following(later, write_photos(Path("photos"), 10)).val_dataloader()


def test_training_photos_are_never_passed_off_as_held_out():
    root = write_photos(Path("photos"), 5)
    facts = trained_on(root)[1]
    with pytest.raises(PROMError, match=r"val_fraction=0\.2 and seed=0"):
        following(facts, root, seed=1).val_dataloader()
    with pytest.raises(PROMError, match="trained on all of photos"):
        following(trained_on(root, val_fraction=0)[1], root).evaluation_loader("val")
    for path in list(root.glob("*/*")):
        path.rename(path.with_stem(f"renamed {path.stem}")).write_bytes(bytes(path))
    with pytest.raises(PROMError, match="Put back the files"):
        following(facts, root).val_dataloader()
    assert len(names(following(facts, root, binding=False), "val")) == 3  # a new run on new photos


def colour_reader():
    """Right only with its own order of classes, its own size and its own mean."""
    network = nn.Sequential(nn.Flatten(), nn.Linear(3 * 4 * 4, 3, bias=False))
    network[1].weight.data = torch.eye(3).repeat_interleave(16, 1)
    network[1].weight.data[2] /= 2
    preprocessing = Preprocessing(4, 4, [0, 0, 0], [1, 1, 0.5])
    order = ["red", "green", "blue"]
    attach(network, Description(classes=order, labels=order, preprocessing=preprocessing))
    return network


def test_validation_uses_the_networks_classes_and_preprocessing():
    write_photos(Path("some/val"), 2)
    shutil.rmtree("some/val/green")
    module, data = ImageClassifier(colour_reader()), ImageFolderDataModule("some")
    assert trainer().validate(module, data, verbose=False)[0]["val/top1"] == 1
    assert data.preprocessing == module.model.info.preprocessing
    Path("some/val/red").rename("some/val/rod")
    with pytest.raises(PROMError, match=r"not trained on: rod\. .*Did you mean 'red'"):
        trainer().test(module, ImageFolderDataModule("some"), verbose=False)


def test_fine_tuning_keeps_the_order_and_the_preprocessing_but_for_what_is_given(photos):
    network = colour_reader()
    expected = replace(network.info.preprocessing, interpolation="bicubic")
    run = trainer(max_epochs=1)
    run.fit(ImageClassifier(network), ImageFolderDataModule(photos, interpolation="bicubic"))
    assert run.callback_metrics["val/top1"] == 1
    assert (network.info.labels, network.info.preprocessing) == (["red", "green", "blue"], expected)


def test_a_network_without_a_record_is_validated_as_it_was_trained(photos):
    run, data = trainer(max_epochs=1), ImageFolderDataModule(photos, 8)
    run.fit(module := UserModule(TinyNet()), data)
    logged = float(run.callback_metrics["loss"])
    assert trainer().validate(module, data, verbose=False)[0]["loss"] == pytest.approx(logged)
