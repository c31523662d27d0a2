"""Conv1d and the inputs of sensors, from conversion to checkpoints."""

import copy
import json

import lightning.pytorch as pl
import pytest
import timm
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom import (
    ImageClassifier,
    PROMCallback,
    Scheme,
    convert,
    estimate_cost,
    load_packed,
    save_packed,
    warm_start,
)
from lightning_prom.conversion import scheme_of
from lightning_prom.models.info import describe
from tests.sensors import fitted, loader, sensor_network, trained_in_float, warm_started, windows
from tests.support import ROOT, UserModule, rules, trainer

RELEASED = ROOT / "tests/fixtures/5b97921/conv1d"
ALL = {"0": "int8", "3": "int8", "4": "ternary", "9": "int8"}
BUT_THE_FIRST = {name: rule for name, rule in ALL.items() if name != "0"}


@pytest.mark.parametrize("scheme", [Scheme(), Scheme(terms=2), Scheme(ternary_grouped=True)])
@pytest.mark.parametrize("training", [True, False])
def test_a_conv1d_computes_and_costs_what_a_conv2d_of_height_one_does(scheme, training):
    def network(conv, size):
        layers = conv(3, 8, size(5), padding="same"), nn.ReLU(), conv(8, 8, size(3), groups=8)
        return nn.Sequential(*layers, conv(8, 6, 1), nn.ReLU(), conv(6, 2, 1))

    line, plane = network(nn.Conv1d, int), network(nn.Conv2d, lambda n: (1, n))
    for ours, theirs in zip(line.parameters(), plane.parameters(), strict=True):
        theirs.data = ours.data.view_as(theirs).clone()
    line, plane = (convert(each, scheme).train(training) for each in (line, plane))
    assert (rules(line), scheme_of(line)) == (rules(plane), scheme_of(plane))
    batch = windows(4)[0]
    torch.testing.assert_close(line(batch), plane(batch[:, :, None]).squeeze(2))
    torch.testing.assert_close(line(batch[0]), line(batch)[0])
    costs = estimate_cost(line, (3, 16000)), estimate_cost(plane, (3, 1, 16000))
    assert len({(cost.size_mb, cost.energy_uj_45nm) for cost in costs}) == 1


@pytest.mark.parametrize("terms", [1, 3])
def test_a_warm_start_beats_plain_rounding(terms):
    original, batch = fitted(sensor_network(), "even", max_epochs=4).net, windows()[0]
    plain = convert(copy.deepcopy(original), Scheme(terms=terms))
    warm = warm_start(copy.deepcopy(original), loader(), Scheme(terms=terms), progress=False)
    assert rules(warm).keys() == ALL.keys()
    assert (warm(batch) - original(batch)).norm() < 0.7 * (plain(batch) - original(batch)).norm()


@pytest.mark.parametrize("units", ["a thousandfold", "an offset"])
@pytest.mark.parametrize("by", ["the callback", "warm_start"])
def test_a_trained_network_keeps_a_channel_that_rounding_would_drown(units, by):
    original, (batch, labels) = trained_in_float(units), windows(64, units)
    network, scheme = copy.deepcopy(original), Scheme(terms=3)
    if by == "warm_start":
        warm_start(network, loader(units=units), scheme, progress=False)
    else:
        warm_started(network, units, scheme)
    assert (original(batch).argmax(1) == labels).float().mean() > 0.7
    assert (network.eval()(batch) - original(batch)).norm() < 0.1 * original(batch).norm()


@pytest.mark.parametrize(
    ("units", "front", "expected"),
    [
        ("even", [], ALL),
        ("a thousandfold", [], BUT_THE_FIRST),
        ("an offset", [], BUT_THE_FIRST),
        ("an offset", [nn.BatchNorm1d(3)], ALL),
    ],
)
def test_only_a_layer_that_would_drown_a_channel_stays_float(units, front, expected, capsys):
    network = fitted(sensor_network(*front), units, PROMCallback(), max_steps=2).net
    assert {str(int(n) - len(front)): rule for n, rule in rules(network).items()} == expected
    assert ("'net.0' stays in float" in capsys.readouterr().out) == (expected != ALL)


def test_such_a_layer_is_float_in_every_copy_and_every_later_run():
    scheme, batch = Scheme(terms=2), windows(4, "an offset")[0]
    callbacks = PROMCallback(scheme), pl.callbacks.WeightAveraging(), pl.callbacks.ModelCheckpoint()
    module = fitted(sensor_network(kernel=1), "an offset", *callbacks, log_every_n_steps=1)
    path = callbacks[2].best_model_path

    loaded = convert(UserModule(sensor_network(kernel=1)), scheme).eval()
    loaded.load_state_dict(torch.load(path)["state_dict"])
    trainer(PROMCallback(scheme)).validate(loaded, loader(units="an offset"), verbose=False)
    save_packed(module.net, "m")
    unpacked = load_packed("m", convert(sensor_network(kernel=1), scheme))
    for network in (loaded.net.eval(), unpacked):
        assert rules(network).keys() == BUT_THE_FIRST.keys()
        assert describe(network).input_size == (3, 16)
        torch.testing.assert_close(network(batch), module(batch))


@pytest.mark.parametrize("wrap", [UserModule, ImageClassifier])
def test_training_records_the_range_of_all_its_batches(wrap):
    inputs, labels = windows(64, "an offset")
    inputs[-1, 1, 0], inputs[20, 0, 0] = 77, torch.inf
    batches = DataLoader(TensorDataset(inputs, labels), 16)
    module = wrap(network := sensor_network(nn.Hardtanh(-2000, 2000), nn.BatchNorm1d(3)))
    trainer(PROMCallback(), max_epochs=1, limit_val_batches=1).fit(module, batches, batches)
    (_, first), (_, second), (low, high) = network.info.input_range
    assert 2.5 < first < 4 and second == 77
    assert [low, high] == pytest.approx([end.item() for end in inputs[:, 2].aminmax()])


def released_network():
    return nn.Sequential(
        *(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Conv2d(4, 4, 1), nn.Flatten(2)),
        *(nn.Conv1d(4, 4, 3), nn.ReLU(), nn.Conv1d(4, 4, 1), nn.Flatten()),
        *(nn.Linear(8, 4), timm.layers.Linear(4, 3)),
    )


def from_the_state_dict():
    module = nn.ModuleDict({"model": released_network()})
    convert(module).load_state_dict(torch.load(f"{RELEASED}.ckpt")["state_dict"])
    return module.model


@pytest.mark.parametrize(
    "opened",
    [
        lambda: load_packed(f"{RELEASED}.safetensors", released_network()),
        lambda: load_packed(f"{RELEASED}.safetensors", convert(released_network())),
        lambda: (
            ImageClassifier.load_from_checkpoint(f"{RELEASED}.ckpt", model=released_network()).model
        ),
        lambda: torch.load(f"{RELEASED}.pt", weights_only=False),
        from_the_state_dict,
    ],
)
def test_what_a_release_trained_in_float_stays_float(opened):
    """Version 0.2.0 converted no Conv1d, and no Linear of timm's."""
    network = convert(opened(), Scheme()).eval()
    assert rules(network) == {"0": "int8", "2": "ternary", "8": "int8"}
    images = torch.linspace(-2, 2, 8 * 48).sin().mul(9).cos().view(8, 3, 4, 4)[:2]
    expected = json.loads(RELEASED.with_suffix(".json").read_text())["logits"]
    for each in (network, load_packed(save_packed(network, "again"), released_network())):
        torch.testing.assert_close(each(images).tolist(), expected, atol=1e-5, rtol=0)
