"""A state dict may lack slopes because it is a float network's, or because it is only a part."""

import pytest
from torch import nn

from lightning_prom import convert
from tests.relatives import mobilenet, regnet
from tests.support import TinyNet


def slopes(network):
    return [part.weight.item() for part in network.modules() if isinstance(part, nn.PReLU)]


def with_slopes(make):
    network = convert(make())
    for part in network.modules():
        if isinstance(part, nn.PReLU):
            nn.init.constant_(part.weight, 0.5)
    return network


@pytest.mark.parametrize("make", [mobilenet, regnet, TinyNet])
def test_loading_only_the_last_layer_keeps_the_slopes(make):
    network = with_slopes(make)
    network.load_state_dict(dict(list(make().state_dict().items())[-2:]), strict=False)
    assert set(slopes(network)) == {0.5}


def test_a_float_state_dict_without_its_stem_zeroes_the_other_slopes():
    network = with_slopes(regnet)
    state = {k: v for k, v in regnet().state_dict().items() if not k.startswith("stem.")}
    network.load_state_dict(state, strict=False)
    first, *others = slopes(network)
    assert (first, set(others)) == (0.5, {0})
