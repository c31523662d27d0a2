"""Every operator in the table, from a network to a file, and from there to C and to ONNX."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lightning_prom import Scheme, export_onnx, save_packed
from lightning_prom.export.onnx import session_for
from lightning_prom.export.ops import TABLE
from lightning_prom.runtime import Model, container
from lightning_prom.runtime.op_types import OPS
from lightning_prom.runtime.steps import read_steps, write_steps
from tests.export.engine.support import KERNELS, assert_agrees, ready
from tests.support import ROOT


def mean(x):
    return x.mean((2, 3), keepdim=True)


def last(x):
    return x.permute(0, 2, 3, 1)


def shuffled(x):
    batch, channels, height, width = x.size()
    x = x.view(batch, 2, channels // 2, height, width).transpose(1, 2).contiguous()
    return x.view(batch, -1, height, width).tanh()


def padded_to(x, other):
    dy, dx = other.size()[2] - x.size()[2], other.size(3) - x.size(3)
    return F.pad(x, [dx // 2, dx - dx // 2, dy // 2, dy - dy // 2])


def cropped_to(x, other):
    (height, width), (h, w) = x.shape[2:], other.shape[-2:]
    top, left = (height - h) // 2, (width - w) // 2
    return x[:, :, top : top + h, left : left + w]


def randomized(module):
    for parameter in module.parameters():
        nn.init.normal_(parameter)
    return module


class With(nn.Module):
    """A function of the input and of a module, or of a parameter of some shape."""

    def __init__(self, part, function):
        super().__init__()
        self.part = part if isinstance(part, nn.Module) else nn.Parameter(torch.randn(part))
        self.function = function

    def forward(self, x):
        return self.function(x, self.part)


# For each operator, the ways to write it. Each takes a map of the shape (N, 4, 5, 6).
EXAMPLES = {
    "conv": [
        nn.Conv2d(4, 6, 3, 2, 1, groups=2),
        With(nn.Conv1d(4, 6, 3, 2, 1), lambda x, conv: conv(x.flatten(2))),
    ],
    "pointwise": [With(nn.Linear(4, 7), lambda x, linear: linear(last(x)).relu())],
    "scale": [
        With((4, 1, 1), lambda x, gain: 1 - gain * x / 3 + x),
        With(4, lambda x, gain: (last(x) - gain.exp()).abs()),
        nn.Sequential(nn.Flatten(), nn.BatchNorm1d(120), nn.ReLU6()),
        nn.Hardtanh(-1, 2),
        lambda x: -x.clamp(max=1),
    ],
    "average_pool": [
        nn.AvgPool2d((3, 2), (2, 1), (1, 0)),
        nn.AvgPool2d(3, 2, 1, ceil_mode=True),
        nn.AvgPool2d(3, 2, 1, ceil_mode=True, count_include_pad=False),
        lambda x: F.avg_pool1d(x.flatten(2), 4, ceil_mode=True),
    ],
    "adaptive_average": [
        nn.AdaptiveAvgPool2d((7, 4)),
        nn.AdaptiveAvgPool2d((None, 2)),
        lambda x: x.mean(2),
    ],
    "adaptive_max": [
        nn.AdaptiveMaxPool2d(1),
        lambda x: x.max(-1)[0],
        lambda x: x.flatten(2).amax(2),
    ],
    "subtract": [lambda x: mean(x) - x],
    "multiply": [lambda x: x * x.relu(), lambda x: x**2, lambda x: x[:, :1] * x],
    "divide": [lambda x: x / (1 + x.abs()), lambda x: 2 / x.sigmoid().add(1)],
    "constant": [
        With((5, 1), lambda x, rows: x + rows),
        With((1, 4, 5, 6), lambda x, all: all * x),
    ],
    "select": [
        shuffled,
        nn.ChannelShuffle(2),
        lambda x: x[:, 1:3],
        lambda x: torch.cat(x.chunk(3, 1)[::-1], 1),
        lambda x: x.split([1, 3], dim=1)[1] + x[:, [3, 0, 1]],
        lambda x: F.pad(x, (0, 0, 0, 0, 1, 2)),
    ],
    "pad": [
        lambda x: F.pad(x, (1, -2, 0, 3), value=0.5),
        lambda x: x[..., 1::2, :-1:3],
        nn.ReflectionPad2d((1, 2, 3, 4)),
        nn.ReplicationPad2d(2),
        lambda x: F.max_pool2d(F.pad(x, (0, 1, 0, 1), value=-torch.inf), 2, 1),
        lambda x: F.pad(x, (1, 6, 2, 0), "circular"),
    ],
    "fit": [
        lambda x: padded_to(F.max_pool2d(x, 2), x),
        lambda x: cropped_to(x, F.max_pool2d(x, 2)),
        lambda x: x[:, :, -1],
        lambda x: x[:, 1:, :2, :3],
    ],
    "regroup": [
        With(nn.LayerNorm(120), lambda x, norm: norm(x.view(-1, 120))),
        With(nn.MaxPool1d(2), lambda x, pool: pool(x.mean((2, 3)).unsqueeze(1))),
    ],
    "transpose": [With(nn.BatchNorm1d(120), lambda x, norm: norm(last(x).flatten(1)))],
    "layer_norm": [With(randomized(nn.LayerNorm(4)), lambda x, norm: norm(last(x)))],
    "group_norm": [randomized(nn.GroupNorm(2, 4)), nn.InstanceNorm2d(4)],
    "softmax": [nn.Softmax(1), lambda x: last(x).softmax(-1), lambda x: x.mean((2, 3)).softmax(1)],
    "log_softmax": [lambda x: F.log_softmax(x, dim=1)],
    "channel_mean": [lambda x: x.mean(1), lambda x: x - x.mean(1, keepdim=True)],
    "channel_max": [lambda x: torch.max(x, 1, keepdim=True).values],
    "magnitude": [lambda x: last(x).norm(p=2, dim=(1, 2), keepdim=True)],
    "tanh": [nn.Tanh(), torch.tanh],
    "mish": [nn.Mish()],
    "elu": [nn.ELU()],
    "linear": [nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3))],
    "conv_transpose": [nn.ConvTranspose2d(4, 6, (3, 2), (2, 3), (1, 0), (1, 2), groups=2)],
    "identity": [nn.Sequential(nn.MaxPool2d(2), nn.BatchNorm2d(4), nn.LeakyReLU(0.3))],
    "max_pool": [
        nn.MaxPool2d((3, 2), (2, 1), (1, 0)),
        lambda x: F.max_pool2d(x, 2),
        nn.MaxPool2d(2, 2, (1, 0), ceil_mode=True),
    ],
    "average": [
        mean,
        nn.AdaptiveAvgPool2d(1),
        lambda x: torch.mean(x, dim=(-1, -2)),
        lambda x: F.avg_pool2d(x, x.shape[2:]),
    ],
    "gate": [
        lambda x: x * mean(x),
        lambda x: torch.mul(mean(x), x),
        lambda x: x * x.mean((2, 3)).view(x.size(0), -1, 1, 1).expand_as(x),
    ],
    "add": [lambda x: mean(x) + x],
    "concatenate": [lambda x: torch.cat([x, x.relu(), x], 1)],
    "nearest": [nn.UpsamplingNearest2d((7, 9)), lambda x: F.interpolate(x, scale_factor=2.0)],
    "nearest_exact": [nn.Upsample((7, 9), mode="nearest-exact")],
    "bilinear": [lambda x: F.interpolate(F.max_pool2d(x, 2), x.shape[2:], mode="bilinear")],
    "bilinear_aligned": [nn.UpsamplingBilinear2d(scale_factor=(2, 3))],
    "hardsigmoid": [nn.Hardsigmoid(), F.hardsigmoid],
    "hardswish": [nn.Hardswish(), F.hardswish],
    "sigmoid": [nn.Sigmoid(), torch.sigmoid, lambda x: x + x.sigmoid()],
    "silu": [nn.SiLU(inplace=True), F.silu],
    "gelu": [nn.GELU(), F.gelu],
    "gelu_tanh": [nn.GELU("tanh"), lambda x: F.gelu(x, approximate="tanh")],
    "reshape": [lambda x: x.view(x.size(0), 2, -1, x.shape[3])],
    "flatten": [nn.Flatten(), lambda x: x.flatten(2)],
    "permute": [lambda x: x.permute(0, 2, -1, 1), lambda x: torch.permute(x, (0, 3, 1, 2))],
    "swap": [lambda x: x.transpose(1, -1)],
    "join": [lambda x: torch.cat([x, x.relu()], dim=2)],
}


class Example(nn.Module):
    """Its stem stays float, so that no rounding hides a small mistake."""

    def __init__(self, function):
        super().__init__()
        self.stem, self.function = nn.Conv2d(3, 4, 1), function
        self.unused = nn.Linear(1, 1)  # a file needs a quantized layer

    def forward(self, x):
        return self.function(self.stem(x))


def test_the_table_is_whole():
    assert {*TABLE} == {*OPS.values()}
    assert EXAMPLES.keys() == OPS.keys()


@pytest.mark.parametrize(
    ("name", "way"), [(name, n) for name, ways in EXAMPLES.items() for n in range(len(ways))]
)
def test_an_operator_gives_pytorchs_result_in_c_and_in_onnx(name, way):
    network = ready(Example(EXAMPLES[name][way]), Scheme(exclude=["stem"]))
    batch = 4 * torch.randn(20, 3, 5, 6)
    expected = network(batch)

    file = container.read(save_packed(network, "model"))
    program = file.metadata["program"]
    assert name in [step["op"] for step in program["steps"]]
    assert write_steps(read_steps(file, program)) == program
    for kernels in KERNELS:
        assert_agrees(torch.from_numpy(Model("model", kernels=kernels)(batch.numpy())), expected)

    path = export_onnx(network, "model.onnx", calibrate=batch, activation="none")
    session = session_for(path.read_bytes())
    rounds = name in ("conv", "linear", "pointwise")
    tolerance = expected.abs().max().item() * (0.02 if rounds else 2e-5)
    np.testing.assert_allclose(session(batch.numpy())["logits"], expected, atol=tolerance)


@pytest.mark.parametrize("kernels", KERNELS)
def test_a_released_file_with_fixed_scales_gives_what_it_gave(kernels):
    """It has every operator of its release, and its last image is beyond its scales."""
    path = ROOT / "tests/fixtures/5b97921/fixed-scales"
    with np.load(f"{path}.npz") as stored:
        found = Model(f"{path}.safetensors", kernels=kernels)(stored["images"])
        assert ["images", *found] == [*stored]
        for name, output in found.items():
            np.testing.assert_allclose(output, stored[name], atol=1e-5, rtol=1e-5)
