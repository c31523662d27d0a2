import copy
import itertools
import threading
import weakref

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from timm.layers import Conv2dSame
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.ops import FrozenBatchNorm2d

from lightning_prom import ImageClassifier, PROMCallback
from lightning_prom.conversion import Scheme, convert
from lightning_prom.errors import PROMError, PROMWarning
from lightning_prom.layers import PReLU, is_converted, quantized_layers
from lightning_prom.quantizers import ternary
from lightning_prom.transfer.warmstart import fit_codes, warm_start
from lightning_prom.transfer.warmstart.rounding import ternarize
from tests.support import trainer


def unit(inputs, outputs, size=1, **options):
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False, **options)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU6(inplace=True))


@pytest.fixture(scope="module")
def digits():
    """Training images and labels, then held-out ones."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    images, labels = images[order].float().view(-1, 1, 8, 8) / 8 - 0.6, labels[order]
    return images[:1280], labels[:1280], images[1280:], labels[1280:]


@pytest.fixture(scope="module")
def trained(digits):
    torch.manual_seed(0)
    network = nn.Sequential(
        unit(1, 16, 3, stride=2),
        unit(16, 48),
        unit(48, 48, 3, groups=48),
        unit(48, 32),
        unit(32, 64),
        unit(64, 64, 3, groups=64, stride=2),
        unit(64, 48),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(48, 10),
    )
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for images, labels in list(zip(digits[0].split(64), digits[1].split(64), strict=True)) * 4:
        optimizer.zero_grad()
        F.cross_entropy(network(images), labels).backward()
        optimizer.step()
    network.zero_grad()
    return network.eval()


@pytest.fixture
def network(trained):
    return copy.deepcopy(trained)


@pytest.fixture
def batches(digits):
    return list(digits[0][:256].split(64))


def accuracy(network, digits):
    return (network(digits[2]).argmax(1) == digits[3]).float().mean().item()


@torch.no_grad()
def error(network, exact, images):
    """The squared error, as a share of how much the exact outputs vary between images."""
    wanted = exact(images.clone()).float()
    wrong = network(images.clone()).float() - wanted
    return (wrong.square().sum() / (wanted - wanted.mean(0)).square().sum()).item()


def same_state(one, other):
    one, other = one.state_dict(), other.state_dict()
    return one.keys() == other.keys() and all(torch.equal(one[key], other[key]) for key in one)


@pytest.mark.parametrize(
    "scheme", [None, Scheme(per_channel=False), Scheme(ternary_grouped=True, ternary_linear=["9"])]
)
def test_the_fit_beats_plain_rounding(trained, network, batches, digits, scheme):
    rounded = convert(copy.deepcopy(trained), scheme)
    assert warm_start(network, batches, scheme) is network
    assert accuracy(trained, digits) > 0.95
    assert accuracy(network, digits) > max(0.88, accuracy(rounded, digits) + 0.2)
    assert error(network, trained, digits[2]) < error(rounded, trained, digits[2]) / 4


def freeze_norms(network):
    for block in network[:7]:
        frozen = FrozenBatchNorm2d(block[1].num_features)
        frozen.load_state_dict(block[1].state_dict())
        block[1] = frozen


def test_the_callback_fits_a_network_with_frozen_batch_norms(network, digits):
    freeze_norms(network)
    data = DataLoader(TensorDataset(*digits[:2]), 64)
    trainer(PROMCallback(), max_steps=1).fit(ImageClassifier(network.train(), lr=0), data, data)
    assert accuracy(network.eval(), digits) > 0.88


def test_frozen_batch_norms_are_fitted_as_well_as_ordinary_ones(trained, network, batches, digits):
    freeze_norms(network)
    ordinary = warm_start(copy.deepcopy(trained), batches)
    warm_start(network, batches)
    assert error(network, trained, digits[2]) < 1.2 * error(ordinary, trained, digits[2])


@pytest.mark.parametrize("converted_first", [False, True])
def test_tensorflows_padding_is_fitted(converted_first):
    exact = nn.Sequential(Conv2dSame(4, 8, 3, 2, groups=2), nn.Conv2d(8, 8, 1))
    images, scheme = (
        torch.randn(64, 1, 8, 8) + 0.2 * torch.randn(64, 4, 8, 8),
        Scheme(ternary_grouped=True),
    )
    rounded = convert(copy.deepcopy(exact), scheme)
    network = copy.deepcopy(rounded if converted_first else exact)
    fit_codes(network, [images]) if converted_first else warm_start(network, [images], scheme)
    assert error(network, exact, images) < 0.6 * error(rounded, exact, images)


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
    fitted = warm_start(copy.deepcopy(exact), batches)
    assert error(fitted, exact, digits[2]) < error(unclipped, exact, digits[2]) / 4


class Tangled(nn.Module):
    """Untraceable, with in-place operations, a layer called twice and a layer that never runs."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(1, 24, 3, padding="same", padding_mode="circular")
        self.twice, self.unused = nn.Conv2d(24, 24, 1), nn.Conv2d(24, 24, 1)
        self.last = nn.Conv2d(24, 16, 1, stride=2, padding=1, bias=False)

    def forward(self, x):
        x = self.stem(x.mul_(2)).relu_()
        for _ in range(2 if x.sum() > 0 else 1):
            x = self.twice(input=x).relu_().add_(x)
        return self.last(x)


class Tied(nn.Sequential):
    def __init__(self):
        super().__init__(unit(1, 24, 3), unit(24, 24), unit(24, 24))
        self[2][0].weight = self[1][0].weight


class PreActivation(nn.Module):
    """The norm is not the only reader of the layer before it, so it cannot make up for anything."""

    def __init__(self):
        super().__init__()
        self.stem, self.conv = unit(1, 24, 3), nn.Conv2d(24, 24, 1, bias=False)
        self.norm = nn.BatchNorm2d(24)
        nn.init.normal_(self.conv.weight)

    def forward(self, x):
        x = self.conv(self.stem(x))
        return x + self.norm(x).relu()


class ChannelsLast(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(1, 24, 2, stride=2)
        self.mlp = nn.Sequential(nn.LayerNorm(24), nn.Linear(24, 64), nn.GELU(), nn.Linear(64, 8))

    def forward(self, x):
        return self.mlp(self.stem(x).permute(0, 2, 3, 1))


def grouped():
    odd = nn.Conv2d(24, 12, (3, 2), (2, 1), 2, dilation=2, groups=3, padding_mode="reflect")
    return nn.Sequential(unit(1, 24, 3), odd, nn.BatchNorm2d(12, affine=False))


@pytest.mark.parametrize(
    ("build", "scheme", "times"),
    [
        (Tangled, None, 3),
        (Tied, None, 1.3),
        (PreActivation, None, 3),
        (ChannelsLast, Scheme(ternary_linear=["mlp"]), 3),
        (grouped, Scheme(ternary_grouped=True), 2),
    ],
)
def test_any_network_gets_closer_than_by_rounding(build, scheme, times, batches, digits):
    torch.manual_seed(0)
    exact = build()
    torch.optim.swa_utils.update_bn([batches[0].clone()], exact)
    exact.eval()
    before = torch.cat(batches)
    fitted = warm_start(copy.deepcopy(exact), batches, scheme)
    rounded = convert(copy.deepcopy(exact), scheme)
    assert error(fitted, exact, digits[2]) < error(rounded, exact, digits[2]) / times
    assert torch.equal(torch.cat(batches), before)


def test_batches_may_take_different_branches(batches, digits):
    class Branching(nn.Module):
        def __init__(self):
            super().__init__()
            self.stem = nn.Conv2d(1, 24, 3)
            self.heads = nn.ModuleDict({size: nn.Conv2d(24, 8, 1) for size in "68"})

        def forward(self, x):
            return self.heads[str(x.shape[-1])](self.stem(x).relu())

    torch.manual_seed(0)
    exact = Branching()
    fitted = warm_start(copy.deepcopy(exact), [batches[0], batches[1][..., 1:7]])
    rounded = convert(copy.deepcopy(exact))
    for images in (digits[2], digits[2][..., 1:7]):
        assert error(fitted, exact, images) < error(rounded, exact, images) / 3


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


def test_a_model_converted_elsewhere_is_left_alone_with_a_warning(network, batches):
    before = copy.deepcopy(convert(network))
    with pytest.warns(PROMWarning, match="converted already"):
        assert same_state(warm_start(network, batches), before)


@pytest.mark.parametrize("with_reference", [True, False])
def test_fit_codes_writes_in_place(trained, network, batches, digits, with_reference):
    convert(network)
    addresses = [tensor.data_ptr() for tensor in (*network.parameters(), *network.buffers())]
    fit_codes(network, batches, reference=copy.deepcopy(trained) if with_reference else None)
    assert [t.data_ptr() for t in (*network.parameters(), *network.buffers())] == addresses
    assert error(network, trained, digits[2]) < 0.1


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


def test_progress_is_shown_unless_turned_off(trained, batches, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")  # for older releases of rich
    monkeypatch.setenv("TERM", "xterm")
    warm_start(copy.deepcopy(trained), batches, progress=False)
    assert capsys.readouterr() == ("", "")
    warm_start(copy.deepcopy(trained), batches)
    assert "100%" in capsys.readouterr().err


def test_weights_that_are_ternary_already_keep_their_codes():
    torch.manual_seed(0)
    layer = nn.Conv2d(20, 6, 1)
    codes = torch.randint(-1, 2, layer.weight.shape).float()
    scale = torch.rand(6, 1, 1, 1) + 0.5
    layer.weight.data = codes * scale
    ((_, fitted),) = quantized_layers(warm_start(layer, [torch.randn(64, 20, 4, 4)]))
    assert torch.equal(fitted.quantized_weight()[0], codes)
    torch.testing.assert_close(fitted.quantized_weight()[1], scale, rtol=0.01, atol=0)


def correlated_problem(inputs, outputs):
    torch.manual_seed(0)
    mixing = torch.randn(inputs, inputs).double() * torch.logspace(0, -1.5, inputs)
    return torch.randn(inputs, outputs).double(), mixing @ mixing.T + 1e-3 * torch.eye(inputs)


def output_error(difference, covariance):
    return (difference * (covariance @ difference)).sum(-2)


def test_rounding_comes_near_the_best_of_all_codes():
    weight, covariance = correlated_problem(inputs=6, outputs=200)
    every = torch.tensor([c for c in itertools.product([-1, 0, 1], repeat=6) if any(c)]).double().T
    explained = (every.T @ covariance @ weight).square() / output_error(every, covariance)[:, None]
    best = (output_error(weight, covariance) - explained.amax(0)).sum()
    ours = torch.mul(*ternarize(weight[None], covariance[None], per_channel=True))[0]
    plain = torch.mul(*ternary(weight.T)).T
    ours, plain = (output_error(weight - w, covariance).sum() for w in (ours, plain))
    assert best <= ours < best + (plain - best) / 4


def test_rounding_passes_errors_on_across_a_wide_layer():
    weight, covariance = correlated_problem(inputs=200, outputs=20)
    ours = torch.mul(*ternarize(weight[None], covariance[None], per_channel=True))[0]
    plain = torch.mul(*ternary(weight.T)).T
    ours, plain = (output_error(weight - w, covariance).sum() for w in (ours, plain))
    assert ours < plain / 4
