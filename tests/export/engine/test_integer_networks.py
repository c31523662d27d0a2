"""Whole networks in the integer engine, against the runtime with the same fixed scales."""

from ctypes import byref, c_size_t
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_prom import Scheme, save_packed
from lightning_prom.export.c_folder.sources import footprint
from lightning_prom.export.calibration.scales import peak_meter, with_scales
from lightning_prom.runtime import container, native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.frames import prepared
from lightning_prom.runtime.integer import IntegerProgram, schedule
from lightning_prom.runtime.model import read_network
from lightning_prom.runtime.preprocessing import Preprocessing
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.trits import Trits
from tests.export.engine.integers import in_integers
from tests.export.engine.support import ready
from tests.support import ROOT

PHOTOS = Preprocessing((22, 18), (22, 18))


class Network(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def conv(inputs, outputs, size=1, stride=1, groups=1, activation=nn.ReLU6):
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), activation())


def inverted(channels, size, activation):
    wide = 4 * channels
    layers = conv(channels, wide, 1, 1, 1, activation), conv(wide, wide, size, 1, wide, activation)
    block = nn.Sequential(*layers, conv(wide, channels, activation=nn.Identity))
    return Network(lambda x, block: x + block(x), block)


def head(channels):
    return nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10)


def mobilenet():
    gate = nn.Sequential(nn.AdaptiveAvgPool2d(1), conv(8, 8), nn.Conv2d(8, 8, 1), nn.Hardsigmoid())
    excited = Network(lambda x, gate: x * gate(x), gate)
    blocks = inverted(8, 3, nn.ReLU6), inverted(8, 5, nn.Hardswish), excited, conv(8, 24)
    return nn.Sequential(conv(3, 8, 3, 2, activation=nn.SiLU), *blocks, *head(24))


def u_net():
    def forward(x, first, down, up, last):
        skip = first(x)
        low = down(F.max_pool2d(skip, 3, 2, 1))
        blended = F.interpolate(low, size=skip.shape[2:], mode="bilinear")
        return last(torch.cat([up(torch.cat([blended, skip], 1)), skip], 1)), low

    return Network(forward, conv(3, 8, 3), conv(8, 12, 3), conv(20, 6, 3), nn.Conv2d(14, 4, 1))


def moves():
    def forward(x, first, second, last):
        a, b = first(x).chunk(2, 1)
        b = F.interpolate(second(F.pad(b, (1, 0, 2, 1), "reflect"))[..., 3:, 1:], scale_factor=2)
        mixed = F.pad(F.avg_pool2d(b, 2) * a - F.adaptive_avg_pool2d(a, 1), (0, 1, 1, 0))
        return last(F.avg_pool2d(mixed, 4).flatten(1))

    return Network(forward, conv(3, 8, 3), conv(4, 4), nn.Linear(4 * 5 * 4, 10))


def with_floats():
    up = nn.Sequential(nn.ConvTranspose2d(8, 8, 2, 2), nn.GroupNorm(2, 8), conv(8, 8))
    branch = Network(lambda x, down, up: torch.cat([up(down(x)), x], 1), conv(3, 8, 3, 2), up)
    return nn.Sequential(branch, conv(11, 16), *head(16), nn.Softmax(1))


def calibrated(network, inputs, scheme=None):
    path = save_packed(ready(network, scheme), "model.safetensors")
    steps = read_network(container.read(path), path).steps
    return with_scales(steps, [*map(peak_meter(steps), inputs)])


def assert_agrees(steps, found, inputs):
    """Codes that tip over make any two engines differ, as much as other scales would."""
    fixed, own = (
        Program(steps.operations, [0], steps.sources, Backend(None, 1), peaks)(inputs)
        for peaks in (steps.peaks, {})
    )
    for ours, wanted, noisy in zip(found, fixed, own, strict=True):
        noise = max(abs(noisy - wanted).mean(), abs(wanted).max() / 4000)
        assert abs(ours - wanted).mean() < 1.5 * noise


@pytest.mark.parametrize(
    ("build", "terms"), [(mobilenet, 1), (mobilenet, 3), (u_net, 2), (moves, 1), (with_floats, 1)]
)
def test_a_network_agrees_with_the_runtime_however_it_is_scheduled(build, terms):
    pixels = np.random.default_rng(0).integers(0, 256, (8, 22, 18, 3), np.uint8)
    inputs = ((pixels / 255 - PHOTOS.mean) / PHOTOS.std).transpose(0, 3, 1, 2).astype(np.float32)
    steps = calibrated(build(), inputs, Scheme(terms=terms))
    program = IntegerProgram(steps, inputs.shape[1:], PHOTOS)
    assert bool(program.float_programs) == (build is with_floats)
    found = in_integers(steps, pixels, PHOTOS)
    assert_agrees(steps, found, inputs)
    assert_agrees(steps, in_integers(steps, inputs, PHOTOS), inputs)
    # A stage of one step holds each map whole. Without fences, maps share their places.
    for longest_stage, has_dsp, is_fenced in ((1, True, True), (100, False, False)):
        with mock.patch.object(schedule, "_LONGEST_STAGE", longest_stage):
            other = in_integers(steps, pixels, PHOTOS, has_dsp, is_fenced)
        np.testing.assert_equal(other, found)


@pytest.mark.parametrize("name", ["prom-mobilenetv3-small", "prom-mobilenetv4-small"])
def test_a_bundled_set_with_terms_agrees_with_the_runtime(name):
    path = ROOT / f"zoo/weights/{name}.distilled.safetensors"
    coarse = np.random.default_rng(0).integers(0, 256, (4, 8, 8, 3), np.uint8)
    pixels, photos = coarse.repeat(8, 1).repeat(8, 2), Preprocessing(64, 64)
    inputs = ((pixels / 255 - photos.mean) / photos.std).transpose(0, 3, 1, 2).astype(np.float32)
    steps = read_network(container.read(path), path).steps
    steps = with_scales(steps, [*map(peak_meter(steps), inputs)])
    assert_agrees(steps, in_integers(steps, pixels, photos), inputs)


@pytest.mark.parametrize("first", [nn.Identity(), nn.AvgPool1d(2)])
def test_a_sensors_channels_may_differ_a_millionfold(first):
    spreads, offsets = np.array([[1e-3, 1, 1e3], [0, 1e4, 0]])[..., None]
    inputs = (np.random.default_rng(0).normal(size=(8, 3, 40)) * spreads + offsets).astype("f4")
    norm, layers = nn.BatchNorm1d(3), (nn.Conv1d(3, 8, 5), nn.ReLU(), nn.Conv1d(8, 8, 7, groups=8))
    norm.running_mean[:], norm.running_var[:] = torch.tensor(np.hstack([offsets, spreads**2]).T)
    steps = calibrated(nn.Sequential(first, norm, *layers, nn.Conv1d(8, 4, 1)), inputs)
    program = IntegerProgram(steps, inputs.shape[1:])
    assert bool(program.float_programs) == isinstance(first, nn.AvgPool1d)
    assert_agrees(steps, in_integers(steps, inputs), inputs)


def test_joined_and_resized_maps_stay_bytes():
    inputs = np.random.default_rng(0).normal(size=(2, 3, 22, 18)).astype(np.float32)
    program = IntegerProgram(calibrated(u_net(), inputs), (3, 96, 96), PHOTOS)
    widths = {map.shape.channels: map.type for map in program.maps[1:]}
    assert [widths[channels] for channels in (20, 14)] == [1, 1]
    kept = [program.maps[number] for number in program.outputs.values()]
    outputs = sum((m.shape.channels * m.rows * m.shape.width * m.type) for m in kept)
    assert program.arena_bytes < outputs + 8 * 96**2


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_mobilenetv2_takes_128_kb_of_ram_and_about_its_packed_size(terms):
    path = ROOT / "zoo/weights/prom-mobilenetv2-1.0.distilled.safetensors"
    network = read_network(container.read(path), path)
    steps, packed = network.steps, 0
    for op in (op for op in steps.ops.values() if hasattr(op, "weights")):
        if isinstance(op.weights, Trits):
            op.weights = Trits(np.tile(op.weights.packed, terms), op.weights.shape, terms)
        packed += getattr(op.weights, "packed", op.weights).nbytes + 8 * op.outputs
    steps = replace(steps, peaks=dict.fromkeys([0, *steps.ops], 1.0))
    found = footprint(network._replace(steps=steps), (3, 96, 96))
    assert found.arena + found.input + found.outputs + 8192 < 128_000
    assert found.constants - packed < 0.2 * (packed - 1_280_000)  # without the classifier


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(
    st.tuples(st.integers(1, 70), st.integers(1, 70) | st.just(2000), st.sampled_from([1, 3])),
    st.sampled_from([{}, {"squash": True}, {"pad": True}, {"resize": 9}]),
    st.sampled_from(["bilinear", "bicubic"]),
    st.sampled_from([1, 3]),
)
def test_a_frame_is_resized_to_the_bytes_nearest_to_the_runtimes_floats(
    shape, mode, interpolation, channels
):
    frame = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    options = {"resize": (14, 23), "mean": [0.3] * channels, "std": [1 / 255] * channels} | mode
    steps = Preprocessing((12, 20), interpolation=interpolation, **options)
    picture = np.empty((12, 20, channels), np.uint8)
    pixels = native.Frame(frame.ctypes.data, (shape[2], *shape[:2]), frame.strides[0])
    arguments = byref(steps.in_c()), byref(pixels), picture.ctypes, c_size_t(channels), c_size_t(1)
    native.library().prom_resize(*arguments)
    wanted = prepared(frame, steps, Backend(None, 1).kernels) + 0.3 * 255
    assert abs(picture.transpose(2, 0, 1) - wanted).max() < 0.7
