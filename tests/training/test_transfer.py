"""How ImageClassifier begins on a trained network."""

import copy
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import zoo
from lightning_prom import ImageClassifier, PROMCallback, Scheme
from lightning_prom.models.architectures import replace_head
from lightning_prom.training.linear_probe import fit_head
from tests.relatives import mobilenet, pictures, taught
from tests.support import SMALLEST, TinyNet, loader, same_state, trained, trainer


@pytest.fixture(scope="module")
def knows_colours():
    torch.manual_seed(0)
    return taught(mobilenet())


@pytest.fixture
def network(knows_colours):
    replace_head(network := copy.deepcopy(knows_colours), 3)
    return network


def strongest_colours(count, seed=0):
    images = pictures(count, seed, size=16)
    return images, images.mean((2, 3)).argmax(1)


def batches(count, **options):
    return DataLoader(TensorDataset(*strongest_colours(count)), 16, **options)


def peak_rate(network, data, *callbacks, **settings):
    run = trainer(*callbacks, max_steps=1)
    run.fit(ImageClassifier(network, **settings), data)
    [rate] = {group["initial_lr"] for group in run.optimizers[0].param_groups}
    return rate


@pytest.mark.parametrize("balance", [False, True])
def test_the_head_is_scikit_learns_ridge_regression(balance):
    labels = torch.tensor([0] * 30 + [1] * 8 + [2] * 2)
    embeddings, head = torch.randn(40, 60) + F.one_hot(labels, 60) + 3, nn.Linear(60, 3)
    fit_head(head, embeddings, labels, repeats=2, multilabel=False, balance=balance)
    x, weights = embeddings.numpy(), 40 / 3 / labels.bincount()[labels].numpy() if balance else None
    offsets = x - np.average(x, 0, weights)
    strength = 0.4 * np.average((offsets**2).sum(1), weights=weights) + 10 * (x**2).mean()
    wanted = Ridge(strength).fit(x, F.one_hot(labels), weights).predict(x) * math.log(28) / 4
    np.testing.assert_allclose(head(embeddings).detach(), wanted, atol=1e-4)


@pytest.mark.parametrize("share", [0.1, 0.7])
def test_with_several_labels_the_heads_signs_are_the_labels(share):
    ticks = (torch.rand(200, 6) < share).float()
    embeddings, head = ticks @ torch.randn(6, 300) + torch.randn(200, 300), nn.Linear(300, 6)
    fit_head(head, embeddings, ticks, repeats=1, multilabel=True, balance=True)
    assert ((head(embeddings) > 0) == ticks.bool()).float().mean() > 0.97


@pytest.mark.parametrize("count", [40, 100])
@pytest.mark.parametrize("callbacks", [[], [PROMCallback()]], ids=["float", "ternary"])
def test_one_step_is_about_as_good_as_logistic_regression(network, count, callbacks):
    trainer(*callbacks, max_steps=1).fit(ImageClassifier(network), batches(count))
    with torch.no_grad():
        (x, y), (test, truth) = strongest_colours(count), strongest_colours(400, seed=1)
        known, new = (network.eval().features(each).mean((2, 3)) for each in (x, test))
        accuracy = (network(test).argmax(1) == truth).float().mean()
    assert (
        accuracy > LogisticRegression(max_iter=1000).fit(known, y).score(new, truth) - 0.05 > 0.55
    )


def test_a_head_that_has_learned_is_kept(knows_colours):
    network = copy.deepcopy(knows_colours)
    trainer(max_steps=1).fit(ImageClassifier(network, lr=0), batches(32))
    assert same_state(network.classifier, knows_colours.classifier)


@pytest.mark.parametrize(("count", "rate"), [(32, 5e-5), (500, 5e-4), (4100, 1e-3)])
def test_the_rate_follows_the_number_of_images(network, count, rate):
    assert peak_rate(network, batches(count)) == pytest.approx(rate)


@pytest.mark.parametrize(("terms", "rate"), [(1, 1e-3), (3, 5e-4)])
def test_a_warm_start_with_one_term_needs_the_full_rate(network, terms, rate):
    callback = PROMCallback(Scheme(terms=terms))
    assert peak_rate(network, batches(500), callback) == pytest.approx(rate)


def test_the_rate_is_left_alone_if_it_is_given_or_the_backbone_has_nothing_to_lose(network):
    squashed = nn.Sequential(
        copy.deepcopy(network), nn.Tanh()
    ).train()  # whose head gives no logits
    fixed = copy.deepcopy(network).train()
    fixed.features.requires_grad_(False)
    assert peak_rate(network, batches(16), lr=0.002) == 0.002
    assert [peak_rate(each, batches(16)) for each in (TinyNet(), squashed, fixed)] == [0.001] * 3


@pytest.mark.parametrize(("count", "are_kept"), [(48, True), (80, False)])
def test_norms_keep_their_statistics_on_very_few_images_and_only_for_the_run(
    network, count, are_kept
):
    norm = network.features[0][1]
    before = norm.running_mean.clone(), norm.bias.detach().clone()
    trainer().fit(ImageClassifier(network), batches(count))
    assert torch.equal(norm.running_mean, before[0]) == are_kept
    assert not torch.equal(norm.bias, before[1]) and norm.training


@pytest.mark.filterwarnings("ignore:SWA is currently")
def test_stochastic_weight_averaging_can_gather_statistics_on_very_few_images(network):
    trainer(StochasticWeightAveraging(1e-5), max_epochs=3).fit(
        ImageClassifier(network), batches(48)
    )
    images, truth = strongest_colours(400, seed=1)
    assert (network.eval()(images).argmax(1) == truth).float().mean() > 0.7


def test_a_norm_ends_with_the_statistics_of_the_last_weights(network):
    trainer().fit(ImageClassifier(network, lr=0.01), batches(100))
    convolution, norm, _ = network.features[0]
    wanted = convolution(strongest_colours(100)[0]).mean((0, 2, 3))
    torch.testing.assert_close(norm.running_mean, wanted)
    assert norm.momentum == 0.1 and norm.training


@pytest.mark.parametrize(
    "options", [{"val_check_interval": 6}, {"max_steps": 8}], ids=["validation", "early end"]
)
def test_a_few_images_left_over_do_not_decide_the_statistics(network, options):
    images, labels = strongest_colours(100)
    images[:16] += 1  # the first batch and the last, small one are unusual
    images[96:] += 1
    data = DataLoader(TensorDataset(images, labels), 16)
    trainer(**options).fit(ImageClassifier(network), data, batches(16))
    convolution, norm, _ = network.features[0]
    usual, unusual = (convolution(each).mean((0, 2, 3)) for each in (images, images[96:]))
    assert (norm.running_mean - usual).norm() < 0.3 * (unusual - usual).norm()


@pytest.mark.parametrize("count", [32, 80])
def test_a_resumed_run_is_the_unbroken_one(network, count):
    resumed, data = copy.deepcopy(network), batches(count, shuffle=True)
    saver = ModelCheckpoint("run", "{epoch}", save_top_k=-1)
    trainer(PROMCallback(), saver, max_epochs=3).fit(ImageClassifier(network), data)
    run = trainer(PROMCallback(), ModelCheckpoint("run", "{epoch}", save_top_k=-1), max_epochs=3)
    with pytest.warns(UserWarning, match="is not empty"):
        run.fit(ImageClassifier(resumed), data, ckpt_path="run/epoch=0.ckpt")
    assert same_state(resumed, network)


def test_a_stream_loses_no_batch_to_the_regression():
    class Once(IterableDataset):
        items = iter(loader(40).dataset)

        def __iter__(self):
            return self.items

    replace_head(network := trained(TinyNet()), 3)
    run = trainer(PROMCallback(weight_decay_reset=False), max_epochs=1)
    run.fit(ImageClassifier(network), DataLoader(Once(), 4))
    assert run.global_step == 10 and network.classifier[1].weight.abs().max() > 0.1


def test_plain_shades_of_grey_are_told_apart_in_every_epoch():
    class Recording(ImageClassifier):
        def on_validation_end(self):
            top1.append(self.trainer.callback_metrics["val/top1"].item())

    labels, top1 = torch.arange(96) % 3, []
    shades = (labels - 1 + 0.2 * torch.rand(96)).view(-1, 1, 1, 1).repeat(1, 3, 32, 32)
    data = DataLoader(TensorDataset(shades, labels), 32, shuffle=True)
    run = trainer(PROMCallback(), max_epochs=4, num_sanity_val_steps=0)
    run.fit(Recording(zoo.load(SMALLEST, num_classes=3)), data, DataLoader(data.dataset, 96))
    assert min(top1) > 0.9
