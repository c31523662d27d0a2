import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_prom import Scheme, convert, inherit, load_packed, save_packed, warm_start
from lightning_prom.layers import quantized_layers, set_rounding
from lightning_prom.ptq.equalization import equalize_inputs
from tests import relatives
from tests.relatives import error, pictures

TERMS = Scheme(terms=3)


def uneven_network():
    """A few channels are 300 times as loud as others, behind activations that no factor passes."""
    torch.manual_seed(0)
    network = nn.Sequential(
        *(nn.Conv2d(3, 16, 3), nn.Hardswish()),
        *(nn.Conv2d(16, 16, 3, groups=16), nn.SiLU()),
        *(nn.Conv2d(16, 16, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 5)),
    )
    loudness = torch.tensor([300.0] * 3 + [1] * 13)
    with torch.no_grad():
        network[0].weight *= loudness.view(-1, 1, 1, 1)
        network[4].weight /= loudness.view(1, -1, 1, 1)
    return network.eval()


def factors_of(network):
    return {name: layer.input_factors for name, layer in quantized_layers(network)}


def test_the_warm_start_keeps_faint_channels_beside_loud_ones():
    original, batches = uneven_network(), [pictures(64)]
    without = convert(uneven_network(), TERMS)
    for _, layer in quantized_layers(without):
        layer._buffers.clear()
    without.load_state_dict(original.state_dict())
    warm_start(without, batches, progress=False)
    evened = warm_start(uneven_network(), batches, TERMS, progress=False)
    assert error(evened, original) < min(0.1, error(without, original) / 3)
    assert factors_of(evened)["0"].tolist() == [1, 1, 1]  # a photo's colours are even enough


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.sampled_from([1, 2, 6]), st.sampled_from([1, 3]), st.integers(0, 99))
def test_equalizing_keeps_a_float_layers_outputs(groups, kernel, seed):
    torch.manual_seed(seed)
    original = nn.Sequential(nn.Conv2d(6, 12, kernel, groups=groups), nn.Conv2d(12, 4, 1))
    network = convert(copy.deepcopy(original), Scheme(terms=2, int8_pointwise=[]))
    set_rounding(network.modules(), weight=False, input=False)
    inputs = torch.randn(4, 6, 5, 5) * torch.tensor([0, 1e-3, 1, 1, 30, 1e3]).view(6, 1, 1)
    for _ in range(2):
        equalize_inputs(network, [inputs])
        torch.testing.assert_close(network(inputs), original(inputs), rtol=1e-3, atol=1e-3)
    assert network[0].input_factors[5] < network[0].input_factors[2] / 10


def test_factors_travel_in_state_dicts_and_files_and_float_weights_reset_them():
    network = convert(uneven_network(), TERMS)
    keys = [*network.state_dict()]
    network.load_state_dict(uneven_network().state_dict())
    warm_start(network, [pictures(64)], progress=False)
    assert [*network.state_dict()] == keys  # or a moving average by keys would fail

    other = convert(uneven_network(), TERMS)
    other.load_state_dict(network.state_dict())
    loaded = load_packed(save_packed(network, "model.safetensors"), uneven_network())
    assert error(other, network) == 0
    assert error(loaded, network) < 1e-3

    other.load_state_dict(uneven_network().state_dict())
    assert all(factors is None or (factors == 1).all() for factors in factors_of(other).values())


def test_layers_that_share_a_weight_get_no_factors():
    first, second = nn.Conv2d(16, 16, 1), nn.Conv2d(16, 16, 1)
    second.weight = first.weight
    network = nn.Sequential(*uneven_network()[:2], first, second, nn.Conv2d(16, 4, 3))
    warm_start(network, [pictures(64)], TERMS, progress=False)
    assert (first.input_factors == 1).all() and (second.input_factors == 1).all()


@pytest.mark.parametrize("width", [1.0, 2.0])
def test_an_heir_takes_the_factors(width):
    torch.manual_seed(0)
    relative = relatives.as_if_trained(relatives.mobilenet())
    warm_start(relative, [pictures(64)], TERMS, progress=False)
    assert sum(f is not None and f.max() > 1.3 for f in factors_of(relative).values()) > 5
    assert error(inherit(relative, relatives.mobilenet(width)), relative) < 0.25
