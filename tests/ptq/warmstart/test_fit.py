import copy
import itertools
import weakref

import pytest
import torch
from torch import nn

from lightning_prom.conversion import Scheme, convert
from lightning_prom.errors import PROMWarning
from lightning_prom.layers import PReLU
from lightning_prom.ptq.warmstart import fit_codes, warm_start
from tests.ptq.warmstart.support import accuracy, error, unit
from tests.support import same_state


@pytest.mark.parametrize(
    "scheme", [None, Scheme(per_channel=False), Scheme(ternary_grouped=True, ternary_linear=["9"])]
)
def test_the_fit_beats_plain_rounding(trained, network, batches, digits, scheme):
    rounded = convert(copy.deepcopy(trained), scheme)
    assert warm_start(network, batches, scheme) is network
    assert accuracy(trained, digits) > 0.95
    assert accuracy(network, digits) > max(0.88, accuracy(rounded, digits) + 0.2)
    assert error(network, trained, digits[2]) < error(rounded, trained, digits[2]) / 4


def test_the_result_is_an_ordinary_prom_model(trained, network, batches, digits):
    warm_start(network, batches)
    ordinary = convert(copy.deepcopy(trained))
    ordinary.load_state_dict(network.state_dict())
    assert torch.equal(ordinary(digits[2]), network(digits[2]))
    assert {m.weight.item() for m in network.modules() if isinstance(m, PReLU)} == {0}
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in network.modules())


def test_training_starts_from_the_fitted_function_on_data_of_another_kind(trained, network, digits):
    dim, held_out = digits[0][:256] * 0.5 + 0.4, digits[2] * 0.5 + 0.4
    warm_start(network, [dim])
    in_training = error(copy.deepcopy(network).train(), trained, held_out)
    assert in_training < 1.5 * error(network, trained, held_out)
    assert in_training < error(copy.deepcopy(trained).train(), trained, held_out) / 5


def test_weights_before_a_norm_come_out_the_same_size_however_large_they_were(
    trained, network, batches, digits
):
    with torch.no_grad():
        for conv, norm, _ in network[:7]:
            conv.weight *= 50
            norm.running_mean *= 50
            norm.running_var *= 50**2
    warm_start(network, batches)
    for conv, *_ in network[:7]:
        assert conv.weight.flatten(1).norm(dim=1).mean().item() == pytest.approx(2**0.5)
    assert error(network, trained, digits[2]) < 0.1


def test_the_fit_makes_up_for_the_lost_clip_of_relu6(batches, digits):
    torch.manual_seed(0)
    exact = nn.Sequential(unit(1, 32, 3), nn.Conv2d(32, 8, 1)).eval()
    exact[0][1].weight.data.fill_(25)
    unclipped = copy.deepcopy(exact)
    unclipped[0][2] = nn.ReLU()
    fitted = warm_start(copy.deepcopy(exact), batches, scheme=Scheme(int8_pointwise=[]))
    assert error(fitted, exact, digits[2]) < error(unclipped, exact, digits[2]) / 4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_the_model_keeps_its_dtype(network, batches, digits, dtype):
    warm_start(network.to(dtype), batches)
    assert {parameter.dtype for parameter in network.parameters()} == {dtype}
    assert accuracy(network.float(), digits) > 0.9


def test_the_form_of_the_batches_and_the_callers_modes_make_no_difference(trained, digits):
    images = digits[0][:256]
    expected = warm_start(copy.deepcopy(trained), [images])
    pairs = ((image[None], torch.tensor([3])) for image in images)
    with torch.autocast("cpu"), torch.inference_mode():
        assert same_state(warm_start(copy.deepcopy(trained), pairs), expected)
    records = [{"pixels": batch, "name": "digits"} for batch in images.split(32)]
    own = warm_start(copy.deepcopy(trained), records, forward=lambda net, b: net(b["pixels"]))
    assert same_state(own, expected)


def test_an_endless_stream_is_read_for_256_images_and_not_held(network, batches):
    served = []

    def endless():
        for batch in itertools.cycle(batches):
            assert sum(ref() is not None for ref in served) <= 1
            served.append(weakref.ref(fresh := batch.clone()))
            yield fresh

    warm_start(network, endless())
    assert len(served) == 256 // 64


def test_modes_frozen_parts_and_random_numbers_stay(network, batches):
    network.train()
    network[1].eval().requires_grad_(False)
    modes = [module.training for module in network.modules()]
    parameters = {parameter: parameter.requires_grad for parameter in network.parameters()}
    random_state = torch.get_rng_state()
    warm_start(network, batches)
    assert [module.training for module in network.modules()] == modes
    assert parameters.items() <= {p: p.requires_grad for p in network.parameters()}.items()
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_second_call_changes_nothing(network, batches):
    first = copy.deepcopy(warm_start(network, batches))
    assert same_state(warm_start(network, batches[::-1]), first)


def test_converting_first_makes_no_difference(trained, network, batches):
    direct = warm_start(copy.deepcopy(trained), batches)
    assert same_state(warm_start(convert(network), batches), direct)


def test_a_model_that_has_trained_as_ternary_is_left_alone_with_a_warning(network, batches):
    convert(network).train()(batches[0]).square().mean().backward()
    torch.optim.Adam(network.parameters(), 0.01).step()
    network.zero_grad()
    before = copy.deepcopy(network)
    with pytest.warns(PROMWarning, match="converted already"):
        assert same_state(warm_start(network, batches), before)


@pytest.mark.parametrize("with_reference", [True, False])
def test_fit_codes_writes_in_place(trained, network, batches, digits, with_reference):
    convert(network)
    addresses = [tensor.data_ptr() for tensor in (*network.parameters(), *network.buffers())]
    fit_codes(network, batches, reference=copy.deepcopy(trained) if with_reference else None)
    assert [t.data_ptr() for t in (*network.parameters(), *network.buffers())] == addresses
    assert error(network, trained, digits[2]) < 0.1


def test_progress_is_shown_unless_turned_off(trained, batches, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")  # for older releases of rich
    monkeypatch.setenv("TERM", "xterm")
    warm_start(copy.deepcopy(trained), batches, progress=False)
    assert capsys.readouterr() == ("", "")
    warm_start(copy.deepcopy(trained), batches)
    assert "100%" in capsys.readouterr().err
