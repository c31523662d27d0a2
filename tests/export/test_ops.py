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


# For each operator, the ways to write it. Each takes a map of the shape (N, 4, 5, 6).
EXAMPLES = {
    "conv": [nn.Conv2d(4, 6, 3, 2, 1, groups=2)],
    "linear": [nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3))],
    "conv_transpose": [nn.ConvTranspose2d(4, 6, (3, 2), (2, 3), (1, 0), (1, 2), groups=2)],
    "identity": [nn.Sequential(nn.MaxPool2d(2), nn.BatchNorm2d(4), nn.LeakyReLU(0.3))],
    "max_pool": [nn.MaxPool2d((3, 2), (2, 1), (1, 0)), lambda x: F.max_pool2d(x, 2)],
    "average": [mean, nn.AdaptiveAvgPool2d(1), lambda x: torch.mean(x, dim=(-1, -2))],
    "gate": [lambda x: x * mean(x), lambda x: torch.mul(mean(x), x)],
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
    rounds = name in ("conv", "linear")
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
