"""The networks, targets and loaders that ImageClassifier takes."""

import copy

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from lightning.pytorch.plugins import TorchSyncBatchNorm
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models.googlenet import GoogLeNetOutputs

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, PROMError, Scheme
from tests.support import TinyNet, dataset, loader, rules, same_state, trainer

IMAGES, LABELS = dataset()[:]


def with_labels(labels):
    return DataLoader(TensorDataset(IMAGES, labels), 4)


def outcome(network, train, val):
    torch.manual_seed(0)
    module, run = ImageClassifier(network()), trainer(max_epochs=1)
    run.fit(module, train, val)
    return {name: float(run.callback_metrics[name]) for name in ("val/loss", "val/top1")}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda logits: {"features": logits * 0, "logits": logits},
        lambda logits: {"out": logits},
        lambda logits: (logits, None),
        lambda logits: GoogLeNetOutputs(logits, logits * 0, logits * 0),
    ],
)
def test_logits_are_found_in_any_output(wrap):
    class Wrapping(TinyNet):
        def forward(self, images):
            return wrap(super().forward(images))

    assert outcome(Wrapping, loader(), loader()) == outcome(TinyNet, loader(), loader())
    assert trainer().predict(ImageClassifier(Wrapping()), loader())[0].shape == (4, 3)


@pytest.mark.parametrize(
    "data",
    [
        with_labels(F.one_hot(LABELS).float()),
        with_labels(F.one_hot(LABELS)),
        with_labels(LABELS[:, None].to(torch.uint8)),
        with_labels(LABELS.float()),
        DataLoader([{"image": image, "label": label} for image, label in dataset()], 4),
    ],
)
def test_class_labels_in_any_form_train_alike(data):
    assert outcome(TinyNet, data, data) == pytest.approx(
        outcome(TinyNet, loader(), loader()), rel=1e-3
    )


def test_probabilities_are_scored_by_their_likeliest_class():
    network, targets = TinyNet().eval(), 0.1 + 0.7 * F.one_hot(LABELS)
    [result] = trainer().validate(ImageClassifier(network), with_labels(targets), verbose=False)
    logits = network(IMAGES).detach()
    assert result["val/loss"] == pytest.approx(-(targets * logits.log_softmax(1)).sum(1).mean())
    assert result["val/top1"] == (logits.argmax(1) == LABELS).float().mean()


@pytest.mark.parametrize(
    ("outputs", "labels", "message"),
    [
        (1, (LABELS % 2)[:, None].float(), "one output"),
        (1, LABELS % 2, "one output"),
        (3, 1.0 - F.one_hot(LABELS), "several labels an image"),
        (3, LABELS + 0.5, "neither class numbers nor probabilities"),
    ],
)
def test_targets_that_a_softmax_cannot_learn_are_refused_before_a_step(outputs, labels, message):
    run = trainer()
    with pytest.raises(PROMError, match=message):
        run.fit(ImageClassifier(TinyNet(outputs)), with_labels(labels))
    assert run.global_step == 0


@pytest.mark.parametrize(
    "train",
    [
        [loader(), loader(8)],
        {"long": loader(), "short": loader(8)},
        CombinedLoader([loader(), loader(8)], "max_size"),
    ],
)
def test_several_loaders_train_together_and_are_scored_together_and_apart(train):
    module, run = ImageClassifier(TinyNet()), trainer(PROMCallback(), max_epochs=1)
    run.fit(module, train, [loader(6), loader(16)])
    losses = F.cross_entropy(module.eval()(IMAGES), LABELS, reduction="none").detach()
    logged = [run.callback_metrics[f"val/loss/loader_{index}"] for index in (0, 1)]
    torch.testing.assert_close(logged, [losses[:6].mean(), losses.mean()])
    assert run.callback_metrics["val/loss"] == pytest.approx((losses[:6].sum() + losses.sum()) / 22)
    assert run.global_step == 4


def test_loaders_that_are_scored_side_by_side_get_no_figures_of_their_own():
    both = CombinedLoader([loader(6), loader(16)], "max_size")
    results = trainer().validate(ImageClassifier(TinyNet()), both, verbose=False)
    assert [key for result in results for key in result if "loss" in key] == ["val/loss"]


def test_a_network_with_one_channel_gets_greyscale_and_records_it(photos):
    network = TinyNet()
    network.features[0] = nn.Conv2d(1, 8, 3)
    trainer(PROMCallback()).fit(ImageClassifier(network), ImageFolderDataModule(photos, (8, 12)))
    assert network.info.input_size == (1, 8, 12)


@pytest.mark.parametrize("compiled", ["saved", "loaded"])
def test_checkpoints_pass_between_compiled_and_plain_networks(compiled):
    networks = {"saved": TinyNet(), "loaded": TinyNet()}
    given = networks | {compiled: torch.compile(networks[compiled], backend="eager")}
    run = trainer(PROMCallback(Scheme(exclude=["classifier"])), max_epochs=1)
    with torch.compiler.set_stance("force_eager"):  # the wrapper matters here, not its speed
        run.fit(ImageClassifier(given["saved"]), loader())
    run.save_checkpoint("last.ckpt")
    ImageClassifier.load_from_checkpoint("last.ckpt", model=given["loaded"])
    assert len(rules(networks["loaded"])) == 4
    assert same_state(*networks.values())
    assert "model.features.0.weight" in torch.load("last.ckpt")["state_dict"]


def test_synchronized_batch_norms_get_their_class_back():
    class AsOnGPUs(Callback):
        """What a distributed strategy does; on a CPU it refuses to."""

        def on_fit_start(self, trainer, module):
            TorchSyncBatchNorm().apply(module)

        def on_fit_end(self, trainer, module):
            TorchSyncBatchNorm().revert(module)

    network = TinyNet()
    plain = copy.deepcopy(network)
    trainer(AsOnGPUs()).fit(ImageClassifier(network), loader())
    assert [type(part) for part in network.modules()] == [type(part) for part in plain.modules()]
