"""A layer's input factors reach every export, and cost no operation where it reads alone."""

import numpy as np
import pytest
import torch
from torch import nn
from torchvision.ops import SqueezeExcitation

from lightning_prom import Engine, Scheme, export_onnx, load_packed, save_packed
from lightning_prom.export.onnx import session_for
from lightning_prom.layers import quantized_layers
from lightning_prom.runtime import Model, container, ops
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.steps import IMAGE, read_steps
from tests.export.engine.support import KERNELS, assert_agrees, ready

BETWEEN = {
    "nothing": nn.Identity,
    "relu": nn.ReLU,
    "relu6": nn.ReLU6,
    "leaky": lambda: nn.LeakyReLU(0.2),
    "hardswish": nn.Hardswish,
    "silu": nn.SiLU,
    "gate": lambda: SqueezeExcitation(20, 4),
}
BATCH = 12 * torch.randn(24, 3, 7, 6, generator=torch.Generator().manual_seed(0))


def with_factors(between):
    """Its layers' inputs stay as uneven as its factors, which is the hard case."""
    layers = nn.Conv2d(3, 20, 1), between(), nn.Conv2d(20, 20, 3, groups=20), between()
    network = ready(nn.Sequential(*layers, nn.Conv2d(20, 5, 1)), Scheme(terms=2, prelu=False))
    for name in "24":
        network.get_submodule(name).input_factors.uniform_(0.3, 3)
    return network


def steps_in(path):
    file = container.read(path)
    return read_steps(file, file.metadata["program"])


def distance(found, expected):
    return np.linalg.norm(found - np.asarray(expected)) / np.linalg.norm(expected)


@pytest.mark.parametrize("between", BETWEEN.values(), ids=list(BETWEEN))
def test_factors_are_merged_into_what_makes_the_input(between):
    network = with_factors(between)
    expected, steps = network(BATCH), steps_in(save_packed(network, "model"))
    assert sum(isinstance(op, ops.Scale) for op in steps.ops.values()) == 2
    assert not any(isinstance(op, ops.Scale) for op in steps.fused.values())
    for kernels in KERNELS:
        assert_agrees(torch.from_numpy(Model("model", kernels=kernels)(BATCH.numpy())), expected)
    session = session_for(export_onnx(network, "model.onnx", (3, 7, 6)).read_bytes())
    assert_agrees(torch.from_numpy(session(BATCH.numpy())["logits"]), expected)


@pytest.mark.parametrize("between", BETWEEN.values(), ids=list(BETWEEN))
def test_with_fixed_scales_merging_changes_nothing_but_float_rounding(between):
    network = with_factors(between)
    steps = steps_in(save_packed(network, "model", calibrate=BATCH, activation="none"))
    for kernels in KERNELS:
        merged, apart = (
            Program(steps.ops, [IMAGE], steps.sources, Backend(kernels, 1), steps.peaks, fuses)
            for fuses in (True, False)
        )
        assert_agrees(*(torch.from_numpy(run(BATCH.numpy())[0]) for run in (merged, apart)))
    own = distance(merged(BATCH.numpy())[0], network(BATCH))
    path = export_onnx(network, "model.onnx", calibrate=BATCH, activation="none")
    found = session_for(path.read_bytes())(BATCH.numpy())["logits"]
    assert distance(found, network(BATCH)) < 2 * own < 0.1


def test_static_onnx_rounds_nothing_between_a_gate_and_the_factors_that_even_it_out():
    network = with_factors(lambda: nn.Sequential(nn.Hardswish(), SqueezeExcitation(20, 4)))
    sizes = torch.logspace(-1.5, 1, 20)
    network[0].weight.data *= sizes.view(-1, 1, 1, 1)
    network[2].input_factors.copy_(1 / sizes)
    path = export_onnx(network, "model.onnx", calibrate=BATCH, activation="none")
    fixed = Model(save_packed(network, "model", calibrate=BATCH, activation="none"))
    own = distance(fixed(BATCH.numpy()), network(BATCH))
    found = session_for(path.read_bytes())(BATCH.numpy())["logits"]
    assert distance(found, network(BATCH)) < 1.5 * own


class Shared(nn.Module):
    """The input and a residual stream each have two readers."""

    def __init__(self, last=lambda x: x):
        super().__init__()
        self.a, self.b, self.c = nn.Conv2d(3, 9, 1), nn.Conv2d(3, 9, 1), nn.Conv2d(9, 9, 1)
        self.last = last

    def forward(self, x):
        x = self.a(x) + self.b(x)
        return self.last(x + self.c(x))


def shared(terms=2, **options):
    network = ready(Shared(**options), Scheme(terms=terms, int8_pointwise=[]))
    for _, layer in quantized_layers(network):
        layer.reset_input_factors()
        layer.input_factors.uniform_(0.3, 3)
    return network


def test_factors_of_a_shared_input_round_trip_in_version_4():
    network = shared(terms=1)
    assert container.read(save_packed(network, "model")).metadata["format_version"] == 4
    assert_agrees(torch.from_numpy(Model("model")(BATCH.numpy())), network(BATCH))
    assert_agrees(load_packed("model", Shared())(BATCH), network(BATCH))


def test_a_layer_that_runs_on_its_own_keeps_its_factors():
    network = shared(last=lambda x: x if x.shape[2] > 4 else -x)
    assert Engine(network).in_pytorch == ("Shared",)
    assert_agrees(Engine(network)(BATCH), network(BATCH))
