import copy
import threading

import pytest
import torch

from lightning_prom.conversion import convert
from lightning_prom.errors import PROMError, PROMWarning
from lightning_prom.layers import is_converted
from lightning_prom.ptq.warmstart import fit_codes, warm_start
from tests.ptq.warmstart.support import error, unit
from tests.support import same_state


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda images: images[:1], "only 1 images"),
        (lambda images: images[:1].expand(64, -1, -1, -1), "only 1 images"),
        (torch.zeros_like, "only 0 images"),
        (lambda images: images.index_fill(0, torch.tensor(3), torch.nan), "NaN"),
        (lambda images: images * torch.inf, "NaN"),
    ],
)
def test_degenerate_images_give_a_finite_result_and_one_warning(
    network, batches, digits, spoil, cause
):
    with pytest.warns(PROMWarning, match=cause) as caught:
        warm_start(network, [spoil(batches[0])])
    assert len(caught) == 1
    assert all(tensor.isfinite().all() for tensor in network.state_dict().values())
    assert network(digits[2]).isfinite().all()


def test_a_blank_colour_channel_is_named():
    images = torch.randn(40, 3, 4, 4).index_fill(1, torch.tensor(2), 0.3)
    with pytest.warns(PROMWarning, match="one channel is blank"):
        network = warm_start(unit(3, 8), [images])
    assert network[0].quantized_weight()[0][:, 2].any(), "its weights should not be lost"


def test_dead_channels_and_zero_weights_inside_the_network_are_no_trouble(network, batches, digits):
    with torch.no_grad():
        network[0][1].bias[:4] = -100
        network[1][0].weight[:5] = 0
    exact = copy.deepcopy(network)
    assert error(warm_start(network, batches), exact, digits[2]) < 0.15


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_failure_half_way_leaves_the_model_as_it_was(network, batches, converted, failure):
    def fail(*_):
        if is_converted(network) and not torch.equal(network[3][0].weight, before[3][0].weight):
            raise failure

    network = convert(network.train()) if converted else network.train()
    before, threads = copy.deepcopy(network), set(threading.enumerate())
    with network[5].register_forward_hook(fail), pytest.raises(failure):
        (fit_codes if converted else warm_start)(network, batches, progress=False)
    assert same_state(network, before)
    for module, original in zip(network.modules(), before.modules(), strict=True):
        assert (type(module), module.training) == (type(original), True)
        assert vars(module).keys() == vars(original).keys()
        assert not (module._forward_hooks or module._forward_pre_hooks)
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([], "is empty"),
        (None, "must be iterable"),
        (torch.ones(4, 1, 8, 8), r"Write \[images\]"),
        ([{"image": torch.ones(4, 1, 8, 8)}], "forward="),
        ([torch.ones(4, 3, 8, 8)], r"shape \[4, 3, 8, 8\]"),
        ([torch.ones(4, 1, 8, 8, dtype=torch.uint8)], "torch.uint8"),
    ],
)
def test_bad_batches_are_explained(trained, network, bad, message):
    with pytest.raises(PROMError, match=message):
        warm_start(network, bad)
    assert same_state(network, trained)


def test_a_forward_that_ignores_its_network_is_refused(network, batches):
    with pytest.raises(PROMError, match="the network that it is given"):
        warm_start(network, batches, forward=lambda _, images: network(images))
