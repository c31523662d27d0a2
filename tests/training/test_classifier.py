import math

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import f1_score, recall_score
from torch import nn

from lightning_prom import (
    ImageClassifier,
    ImageFolderDataModule,
    PROMCallback,
    PROMError,
    Scheme,
    convert,
)
from lightning_prom.training.optim import Muon
from tests.support import CLASSES, SMALLEST, TinyNet, dataset, loader, rules, same_state, trainer


class LearningRates(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"warmup_epochs": 0}, [(1 + math.cos(math.pi * step / 8)) / 2 for step in range(8)]),
        ({"warmup_epochs": 2}, [0.1, 0.325, 0.55, 0.775, 1, 0.853553, 0.5, 0.146447]),
        ({"warmup_epochs": 0, "schedule": "step", "step_epochs": 3}, [1] * 6 + [0.1] * 2),
        (
            {"warmup_epochs": 0, "schedule": "exponential", "gamma": 0.5},
            [1, 1, 0.5, 0.5, 0.25, 0.25, 0.125, 0.125],
        ),
    ],
)
def test_schedules(settings, expected):
    rates = LearningRates()
    trainer(rates, max_epochs=4).fit(ImageClassifier(TinyNet(), lr=0.01, **settings), loader(8))
    assert rates.seen == pytest.approx([0.01 * factor for factor in expected], rel=1e-5)


@pytest.mark.parametrize("optimizer", ["adamw", "sgd", "muon"])
def test_every_optimizer_learns(optimizer):
    run = trainer(PROMCallback(), max_epochs=8)
    run.fit(ImageClassifier(TinyNet(), optimizer=optimizer, lr=0.03), loader(48, 8), loader(30))
    assert run.callback_metrics["val/top1"] > 0.9
    assert run.callback_metrics["val/top5"] == 1  # there are fewer than five classes


def test_muon_steps_along_the_orthogonal_factor_of_the_gradient():
    weight = nn.Parameter(torch.zeros(24, 6, 1, 1))
    weight.grad = torch.randn_like(weight)
    Muon([weight], lr=1.0).step()
    left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
    assert F.cosine_similarity(-weight.flatten(), (left @ right).flatten(), dim=0) > 0.97


def test_metrics_are_means_over_images():
    model, (images, labels) = TinyNet(classes=9).eval(), dataset(10)[:]
    logits = model(images)
    guesses = logits.argmax(1)
    ranks = (logits > logits.gather(1, labels[:, None])).sum(1)
    expected = {
        "val/loss": F.cross_entropy(logits, labels).item(),
        "val/top1": (ranks < 1).float().mean().item(),
        "val/top5": (ranks < 5).float().mean().item(),
        "val/balanced_accuracy": recall_score(labels, guesses, labels=[0, 1, 2], average="macro"),
        "val/f1": f1_score(labels, guesses, average="macro"),
    }
    result = trainer().validate(ImageClassifier(model), loader(10), verbose=False)
    assert result == [pytest.approx(expected)]


@pytest.mark.parametrize("weights_only", [False, True])
def test_a_named_variant_rebuilds_itself_with_labels_and_preprocessing(photos, weights_only):
    module = ImageClassifier(SMALLEST)
    saver = ModelCheckpoint(".", "last", save_weights_only=weights_only)
    run = trainer(PROMCallback(Scheme(exclude=["classifier.*"])), saver, max_epochs=1)
    run.fit(module, ImageFolderDataModule(photos, 32, 8))

    again = ImageClassifier.load_from_checkpoint("last.ckpt", weights_only=True).eval()
    images = torch.randn(2, 3, 32, 32)
    assert rules(again) == rules(module)
    assert "model.classifier.1" not in rules(again)
    torch.testing.assert_close(again(images), module.eval()(images))
    info = again.model.info
    assert (info.labels, info.input_size, info.data) == (CLASSES, (3, 32, 32), "photos")
    assert info.accuracy == pytest.approx(run.callback_metrics["val/top1"].item(), abs=1e-6)


def test_any_other_network_is_passed_in():
    module, run = ImageClassifier(TinyNet()), trainer(PROMCallback())
    run.fit(module, loader())
    run.save_checkpoint("own.ckpt")
    with pytest.raises(PROMError, match=r"model=YourNetwork\(\)"):
        ImageClassifier.load_from_checkpoint("own.ckpt")
    again = ImageClassifier.load_from_checkpoint("own.ckpt", model=TinyNet())
    assert same_state(again.model, module.model)


@pytest.mark.parametrize("with_callback", [True, False])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_validate_test_and_predict_repeat_the_logged_figures(with_callback):
    first = trainer(PROMCallback(), ModelCheckpoint(".", "last"))
    first.fit(ImageClassifier(TinyNet()), loader(), loader(9))
    logged = first.callback_metrics["val/loss"].item()
    for run in (first, trainer(*[PROMCallback()] * with_callback)):
        options = {"dataloaders": loader(9), "ckpt_path": "last.ckpt"}
        assert run.validate(ImageClassifier(TinyNet()), **options)[0]["val/loss"] == logged
        assert run.test(ImageClassifier(TinyNet()), **options)[0]["test/loss"] == logged
        logits = torch.cat(run.predict(ImageClassifier(TinyNet()), **options))
        assert F.cross_entropy(logits, dataset(9)[:][1]).item() == pytest.approx(logged)


def test_a_teacher_is_imitated_and_stays_out_of_checkpoints():
    teacher = nn.Sequential(nn.Flatten(), nn.Linear(192, 3))
    teacher[1].weight.data.zero_()
    teacher[1].bias.data = torch.tensor([0.0, 0.0, 9.0])  # it always says 2
    module = ImageClassifier(TinyNet(), lr=0.1, teacher=teacher, distillation=1.0)
    run = trainer(PROMCallback(), max_epochs=6)
    run.fit(module, loader())
    assert (module.eval()(dataset()[:][0]).argmax(1) == 2).all()
    run.save_checkpoint("student.ckpt")
    checkpoint = torch.load("student.ckpt", weights_only=True)
    assert all(key.startswith("model.") for key in checkpoint["state_dict"])
    assert "teacher" not in checkpoint["hyper_parameters"]
    assert not rules(teacher)


def test_too_small_a_head_is_named(photos):
    with pytest.raises(PROMError, match="num_classes=3"):
        trainer(num_sanity_val_steps=2).fit(
            ImageClassifier(convert(TinyNet(2))), ImageFolderDataModule(photos, 8)
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "prom-mobilenet-1.0"}, "Did you mean 'prom-mobilenetv2-1.0'"),
        ({"model": SMALLEST, "optimizer": "adam"}, "Did you mean 'adamw'"),
        ({"model": SMALLEST, "lr": -1}, "lr must be"),
        ({"model": SMALLEST, "num_classes": 0}, "num_classes must be"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(PROMError, match=message):
        ImageClassifier(**arguments)
