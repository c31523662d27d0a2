import pytest
import torch

from lightning_prom import convert
from lightning_prom.layers import QuantLayer
from lightning_prom.training.frozen_blocks import FrozenBlocks
from tests.relatives import as_if_trained, mobilenet, pictures, regnet, resnet


@pytest.fixture
def layers_run(monkeypatch):
    """Those that PyTorch computes."""
    run, equalized = [], QuantLayer.equalized
    monkeypatch.setattr(QuantLayer, "equalized", lambda m, x: run.append(m) or equalized(m, x))
    return run


def half_frozen():
    network = convert(as_if_trained(mobilenet()))
    network.features[:3].requires_grad_(False)
    return network, FrozenBlocks(network)


def assert_agrees(network, blocks, images):
    wanted = network(images)
    with blocks.in_engine(images):
        found = network(images)
    assert (found - wanted).norm() < 0.05 * (wanted - wanted.mean(0)).norm()


@pytest.mark.parametrize("build", [mobilenet, regnet, resnet])
def test_the_engine_gives_pytorchs_logits_and_leaves_no_trace(build, layers_run):
    network, images = convert(as_if_trained(build())).requires_grad_(False), pictures(16)
    assert_agrees(network, blocks := FrozenBlocks(network), images)
    with blocks.in_engine(images):
        layers_run.clear()
        network(images)
    assert 1 <= len(layers_run) <= 2  # the head, and a MobileNet's last convolution
    assert not any("forward" in vars(part) for part in network.modules())


def test_it_follows_a_change_of_the_frozen_weights():
    network, blocks = half_frozen()
    assert_agrees(network, blocks, pictures(16))
    network.features[0][0].weight.neg_()
    assert_agrees(network, blocks, pictures(16))


@pytest.mark.parametrize(
    "change",
    [
        lambda block, images: block.requires_grad_(),
        lambda block, images: block.train(),
        lambda block, images: block.register_forward_hook(lambda *_: None),
        lambda block, images: images.requires_grad_(),
    ],
    ids=["thawed", "training", "hooked", "input's gradient"],
)
def test_pytorch_runs_a_block_that_the_engine_cannot_stand_in_for(change, layers_run):
    (network, blocks), images = half_frozen(), pictures(4)
    change(network.features[1], images)
    with blocks.in_engine(images):
        layers_run.clear()
        network(images)
    assert network.features[1].conv[1] in layers_run
    assert (network.features[0][0] in layers_run) == images.requires_grad


def test_a_float_network_stays_in_pytorch():
    network, images = as_if_trained(mobilenet()).requires_grad_(False), pictures(4)
    wanted = network(images)
    with FrozenBlocks(network).in_engine(images):
        assert torch.equal(network(images), wanted)
