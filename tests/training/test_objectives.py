"""Rare classes, several labels an image, and the figures that show how well they are learnt."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn import metrics
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset, WeightedRandomSampler
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMError
from lightning_prom.training.datasets import names_in
from lightning_prom.training.metrics import Scores
from tests.support import CLASSES, TinyNet, dataset, same_state, trainer


class Blind(nn.Module):
    """It can learn nothing but how likely each class is."""

    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(3))

    def forward(self, images):
        return self.logits.expand(len(images), 3)


@pytest.fixture
def uneven(photos):
    """8, 8 and 1 training photos."""
    root = shutil.copytree(photos, Path("uneven"))
    for number in range(1, 8):
        (root / f"train/red/{number}.png").unlink()
    return root


def learned(data, **options):
    network = Blind()
    module = ImageClassifier(network, optimizer="sgd", lr=1, **options)
    if isinstance(data, ImageFolderDataModule):
        batch = next(iter(data.evaluation_loader("train")))
        data.train_dataloader = lambda: DataLoader([batch] * 120, batch_size=None)
    trainer(max_epochs=1, limit_val_batches=0).fit(module, data)
    return network.logits.detach()


def test_by_default_a_class_is_no_less_likely_for_being_rare(uneven):
    data = ImageFolderDataModule(uneven, 8)
    assert data.class_counts == [8, 8, 1]
    assert learned(data).softmax(0) == pytest.approx([1 / 3] * 3, abs=1e-3)
    as_it_is = learned(data, balance=False, label_smoothing=0).softmax(0)
    assert as_it_is == pytest.approx([8 / 17, 8 / 17, 1 / 17], abs=0.01)


def test_each_of_several_labels_is_as_likely_as_the_average_one(uneven):
    data = ImageFolderDataModule(uneven, 8)
    data.follow = lambda *_, **__: None
    data.multilabel = True
    assert learned(data).sigmoid() == pytest.approx([1 / 3] * 3, abs=0.02)
    as_it_is = learned(data, balance=False, label_smoothing=0).sigmoid()
    assert as_it_is == pytest.approx([8 / 17, 8 / 17, 1 / 17], abs=0.02)


def test_balancing_changes_nothing_on_balanced_photos(photos):
    networks = []
    for balance in (True, False):
        torch.manual_seed(0)
        networks.append(TinyNet())
        module = ImageClassifier(networks[-1], balance=balance)
        trainer(max_epochs=1).fit(module, ImageFolderDataModule(photos, 8))
    assert same_state(*networks)


def test_torchvisions_folders_are_balanced_too(uneven):
    images = ImageFolder(uneven / "train", ToTensor())
    assert learned(DataLoader(images, 17)).softmax(0) == pytest.approx([1 / 3] * 3, abs=1e-3)


RARE = torch.tensor([0] * 40 + [1] * 22 + [2] * 2)
RARE_SET = TensorDataset(torch.zeros(64, 1), RARE)


@pytest.mark.parametrize(
    "data",
    [
        DataLoader(RARE_SET, 16, shuffle=True),
        DataLoader([{"pixel_values": x, "labels": y} for x, y in RARE_SET], 16, shuffle=True),
        DataLoader(RARE_SET, 16, sampler=WeightedRandomSampler(1 + 4.0 * RARE, 64)),
        [DataLoader(Subset(RARE_SET, range(start, start + 32)), 8, True) for start in (0, 32)],
    ],
    ids=["tensors", "dicts", "a sampler of its own", "two loaders"],
)
def test_a_class_is_no_less_likely_for_being_rare_in_any_data_set(data):
    network = Blind()
    trainer(max_epochs=25).fit(ImageClassifier(network, optimizer="sgd", lr=0.2), data)
    assert network.logits.detach().softmax(0) == pytest.approx([1 / 3] * 3, abs=0.04)


def test_a_rare_class_is_not_unlearned_before_its_first_image_comes():
    labels = torch.tensor([0] * 499 + [1])
    data, network = DataLoader(TensorDataset(torch.zeros(500, 3, 8, 8), labels), 50), Blind()
    trainer(max_epochs=1).fit(ImageClassifier(network, optimizer="sgd", lr=1), data)
    assert network.logits.detach().softmax(0)[1] > 0.25


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_resumed_run_goes_on_with_the_counted_shares():
    whole, resumed, data = Blind(), Blind(), DataLoader(RARE_SET, 16)
    saver = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    trainer(saver).fit(ImageClassifier(whole, lr=0.1), data)
    trainer().fit(ImageClassifier(resumed, lr=0.1), data, ckpt_path="epoch=0.ckpt")
    assert same_state(resumed, whole)


@pytest.mark.parametrize(
    ("data", "names"),
    [
        (SimpleNamespace(features={"label": SimpleNamespace(names=CLASSES)}), CLASSES),
        (SimpleNamespace(classes=[("tench", "Tinca tinca")]), ["tench"]),
        (SimpleNamespace(categories=CLASSES), CLASSES),
        (SimpleNamespace(classes=CLASSES, target_transform=abs), None),
    ],
)
def test_the_names_of_a_data_sets_classes_are_found(data, names):
    part = Subset(data, [0])
    assert names_in(data) == names_in(ConcatDataset([part, part])) == names


def test_rows_of_ticks_from_a_loader_train_sigmoids_that_a_checkpoint_remembers():
    images, labels = dataset()[:]
    ticks = torch.stack([labels == 0, labels < 2, labels < 0], 1).float()
    data, run = DataLoader(TensorDataset(images, ticks), 8), trainer(max_epochs=1)
    run.fit(ImageClassifier(network := TinyNet(), multilabel=True), data)
    assert network.info.activation == "sigmoid"
    [result] = trainer().validate(ImageClassifier(network), data, verbose=False)
    shares = network.eval()(images).sigmoid().detach()
    losses = -(ticks * shares.log() + (1 - ticks) * (1 - shares).log())
    assert result["val/loss"] == pytest.approx(losses.sum(1).mean())
    with pytest.raises(PROMError, match="must be rows of 0 and 1"):
        trainer().fit(ImageClassifier(TinyNet(), multilabel=True), DataLoader(dataset(), 4))


def scored(logits, labels, multilabel):
    scores = Scores()
    for batch in zip(logits.split(5), labels.split(5), strict=True):
        scores.add(*batch, multilabel)
    return {name: float(value) for name, value in scores.finish().items()}


@pytest.mark.filterwarnings("ignore::UserWarning:sklearn")
@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(2, 7))
def test_the_figures_for_one_class_are_scikit_learns(seed, classes):
    torch.manual_seed(seed)
    logits, labels = torch.randn(12, classes), torch.randint(classes, (12,))
    ours, guesses = scored(logits, labels, False), logits.argmax(1)
    assert ours["top1"] == pytest.approx(metrics.accuracy_score(labels, guesses))
    assert ours["f1"] == pytest.approx(metrics.f1_score(labels, guesses, average="macro"))
    wanted = metrics.balanced_accuracy_score(labels, guesses)
    assert ours["balanced_accuracy"] == pytest.approx(wanted)


def test_the_figures_for_several_labels_are_scikit_learns():
    logits, ticks = torch.randn(40, 4), torch.rand(40, 4) < 0.3
    ours, guesses = scored(logits, ticks.float(), True), logits > 0
    assert ours["f1"] == pytest.approx(metrics.f1_score(ticks, guesses, average="macro"))
    each = [metrics.balanced_accuracy_score(*pair) for pair in zip(ticks.T, guesses.T, strict=True)]
    assert ours["balanced_accuracy"] == pytest.approx(np.mean(each))
    pairs = zip(ticks, logits, strict=True)
    hits = [row[each.argmax()] if row.any() else each.max() <= 0 for row, each in pairs]
    assert ours["top1"] == pytest.approx(np.mean(hits))
