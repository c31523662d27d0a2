"""When the callback fits codes to a float network, and when it leaves a network as it is."""

import copy
import re

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

from lightning_prom import PROMCallback, convert, load_packed, save_packed
from tests.support import (
    AtFirstBatch,
    TinyNet,
    UserModule,
    dataset,
    loader,
    same_state,
    trained,
    trainer,
)
from tests.training.callback.support import assert_fitted


@pytest.mark.parametrize("before", [None, "validate", "lr_find"])
@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_a_trained_float_network_is_fitted_and_no_batch_is_lost(capsys, before):
    original, first = trained(TinyNet()), AtFirstBatch()
    module, run = UserModule(copy.deepcopy(original)), trainer(PROMCallback(), first)
    if before == "validate":
        run.validate(module, loader(), verbose=False)
    elif before == "lr_find":
        Tuner(run).lr_find(module, loader(64, 16), num_training=3, update_attr=False)
    run.fit(module, loader(64, 16))
    assert_fitted(first.module.net, original)
    assert run.global_step == 8
    assert "warm start" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (TinyNet, {}),
        (lambda: trained(convert(TinyNet())), {}),
        (lambda: trained(TinyNet()), {"warm_start": False}),
    ],
    ids=["fresh", "already PROM", "turned off"],
)
def test_other_networks_start_as_they_are(capsys, network, options):
    module, first = UserModule(network()), AtFirstBatch()
    weight = module.net.features[3].weight.clone()
    trainer(PROMCallback(**options), first).fit(module, loader())
    assert torch.equal(first.module.net.features[3].weight, weight)
    assert "warm start" not in capsys.readouterr().out


def test_weights_from_a_packed_file_are_brought_near_the_thresholds():
    network = load_packed(save_packed(trained(convert(TinyNet())), "packed"), TinyNet())
    (codes, scale), first = network.features[9].quantized_weight(), AtFirstBatch()
    trainer(PROMCallback(), first).fit(UserModule(network), loader())
    layer = first.module.net.features[9]
    assert torch.equal(layer.quantized_weight()[0], codes)
    assert (((layer.weight / scale).abs() - 0.5).abs() < 0.1).float().mean() > 0.05


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists")
def test_a_resume_starts_from_its_checkpoint():
    module, first = UserModule(), AtFirstBatch()
    trainer(PROMCallback(), ModelCheckpoint(".", "last")).fit(module, loader())
    run = trainer(PROMCallback(warm_start=True), first, ModelCheckpoint(".", "last"), max_epochs=3)
    run.fit(UserModule(trained(TinyNet())), loader(), ckpt_path="last.ckpt")
    assert torch.equal(first.module.net.features[3].weight, module.net.features[3].weight)


def without_norms(is_trained):
    network = nn.Sequential(
        *(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 1), nn.ReLU(), nn.Conv2d(16, 3, 1)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
    )
    optimizer, (images, labels) = torch.optim.Adam(network.parameters(), 0.01), dataset(64)[:]
    for _ in range(10 * is_trained):
        optimizer.zero_grad()
        F.cross_entropy(network(images), labels).backward()
        optimizer.step()
    return network


def test_a_trained_network_without_norms_is_fitted_too():
    original, first = without_norms(is_trained=True), AtFirstBatch()
    trainer(PROMCallback(), first).fit(UserModule(copy.deepcopy(original)), loader(64, 16))
    assert_fitted(first.module.net, original)
    assert first.module.net[1].weight == 0


def test_for_a_fresh_network_the_summary_says_how_to_force_it(capsys):
    original = without_norms(is_trained=False)
    trainer(PROMCallback()).fit(UserModule(copy.deepcopy(original)), loader())
    assert re.search("looks untrained.*pass warm_start=True", capsys.readouterr().out)
    first = AtFirstBatch()
    trainer(PROMCallback(warm_start=True), first).fit(
        UserModule(copy.deepcopy(original)), loader(64)
    )
    assert_fitted(first.module.net, original)


@pytest.mark.parametrize("changed", ["head", "all"])
def test_weights_that_change_between_conversion_and_fit(capsys, changed):
    module, first = UserModule(trained(TinyNet())), AtFirstBatch()
    run = trainer(PROMCallback(), first)
    run.validate(module, loader(), verbose=False)
    if changed == "head":
        module.net.classifier[1].reset_parameters()
    else:
        module.net.load_state_dict(trained(convert(TinyNet())).state_dict())
    weight = module.net.features[3].weight.clone()
    run.fit(module, loader(64, 16))
    assert torch.equal(first.module.net.features[3].weight, weight) == (changed == "all")
    assert ("was trained as a ternary network" in capsys.readouterr().out) == (changed == "all")


def test_a_ternary_network_begins_to_train_with_the_function_that_it_has():
    original = trained(convert(TinyNet()))
    original.classifier[0] = nn.BatchNorm1d(12)  # a new one, which should go on normalizing
    original.features[1].requires_grad_(False)
    images, labels = dataset(64)[:]
    images = 0.3 * images + 1  # unlike those that it knows
    module, first = UserModule(copy.deepcopy(original).train()), AtFirstBatch()
    module.net.features[1].eval()
    data = DataLoader(list(zip(images, labels, strict=True)), 16)
    with pytest.warns(UserWarning, match="in eval mode"):
        trainer(PROMCallback(), first, max_epochs=1).fit(module, data)

    begun, wanted = first.module.net, original.eval().features(images)
    for part in ("features.1", "classifier.0"):
        assert same_state(begun.get_submodule(part), original.get_submodule(part))
    torch.testing.assert_close(begun.features(images), wanted, atol=0.05, rtol=0)
    errors = [
        F.mse_loss(net.features[2:].train()(net.features[:2](images)), wanted)
        for net in (begun, original)
    ]
    assert errors[0] < 0.01 * errors[1]
