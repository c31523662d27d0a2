import copy

import pytest
import torch
from timm.layers import Conv2dSame
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.ops import FrozenBatchNorm2d

from lightning_prom import ImageClassifier, PROMCallback
from lightning_prom.conversion import Scheme, convert
from lightning_prom.ptq.warmstart import fit_codes, warm_start
from tests.ptq.warmstart.support import accuracy, error, unit
from tests.support import trainer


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
        Scheme(ternary_grouped=True, int8_pointwise=[]),
    )
    rounded = convert(copy.deepcopy(exact), scheme)
    network = copy.deepcopy(rounded if converted_first else exact)
    fit_codes(network, [images]) if converted_first else warm_start(network, [images], scheme)
    assert error(network, exact, images) < 0.6 * error(rounded, exact, images)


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
    for activation in (part for part in rounded.modules() if isinstance(part, nn.PReLU)):
        nn.init.zeros_(activation.weight)  # so that it differs by the rounding alone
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
    exact, scheme = Branching(), Scheme(int8_pointwise=[])
    fitted = warm_start(copy.deepcopy(exact), [batches[0], batches[1][..., 1:7]], scheme=scheme)
    rounded = convert(copy.deepcopy(exact), scheme)
    for images in (digits[2], digits[2][..., 1:7]):
        assert error(fitted, exact, images) < error(rounded, exact, images) / 3
