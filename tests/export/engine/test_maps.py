"""The kernels that resize, join and add maps, in every set that this CPU has, against PyTorch."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_prom.export.lowering.fusion import Fuser
from lightning_prom.export.lowering.rewriting import TensorProgram
from lightning_prom.export.lowering.tracing import trace
from lightning_prom.quantizers import int8
from lightning_prom.runtime import ops
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.ops import (
    Add,
    Bilinear,
    BilinearAligned,
    Concatenate,
    Nearest,
    NearestExact,
)
from tests.export.engine.support import KERNELS
from tests.export.engine.test_kernels import identity

quick = settings(max_examples=60)
channels, sides = st.integers(1, 35), st.tuples(st.integers(1, 20), st.integers(1, 20))
MODES = {
    Nearest: {"mode": "nearest"},
    NearestExact: {"mode": "nearest-exact"},
    Bilinear: {"mode": "bilinear"},
    BilinearAligned: {"mode": "bilinear", "align_corners": True},
}
modes = st.sampled_from([*MODES])


def check(operation, expected, *maps):
    """A layer that rounds the result shows whether its peak is right too."""
    steps = {"result": operation, "rounded": identity(expected.shape[1], "result")}
    for kernels in KERNELS:
        for threads in (1, 3):
            backend = Backend(kernels, threads)
            program = TensorProgram(steps, "ab"[: len(maps)], ["result", "rounded"], backend)
            result, rounded = program(*maps)
            torch.testing.assert_close(result, expected, atol=2e-5, rtol=1e-5)
            assert torch.equal(rounded, torch.mul(*int8(result)))


@quick
@given(channels, sides, st.tuples(st.integers(1, 70), st.integers(1, 70)), modes, st.booleans())
def test_resizing_to_a_size(channels, sides, size, mode, is_borrowed):
    image = torch.randn(1, channels, *sides)
    fields = {"other": "b"} if is_borrowed else {"factor": (0, 0), "extra": size}
    expected = F.interpolate(image, size, **MODES[mode])
    check(mode(input="a", **fields), expected, image, torch.zeros(1, 2, *size))


@quick
@given(channels, sides, st.tuples(st.integers(1, 7), st.integers(1, 7)), modes)
def test_resizing_by_factors(channels, sides, factors, mode):
    image = torch.randn(1, channels, *sides)
    expected = F.interpolate(image, scale_factor=factors, **MODES[mode])
    check(mode(input="a", factor=factors), expected, image)


@quick
@given(channels | st.sampled_from([4, 8, 16, 32]), channels, sides)
def test_concatenation(first, second, sides):
    a, b = torch.randn(1, first, *sides), torch.randn(1, second, *sides)
    operation = Concatenate(input="a", other="b")
    check(operation, torch.cat([a, b], 1), a, b)


@quick
@given(channels, sides, st.data())
def test_addition_broadcasts(channels, sides, data):
    shape = st.tuples(*(st.sampled_from([side, 1]) for side in sides))
    a, b = (torch.randn(1, channels, *data.draw(shape)) for _ in "ab")
    check(Add(input="a", other="b"), a + b, a, b)


@quick
@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), sides, st.data())
def test_transposed_convolutions(groups, inputs, outputs, sides, data):
    def pair(least, most):
        return data.draw(st.tuples(*(st.integers(least, limit) for limit in most)))

    size, stride, dilation = pair(1, (4, 4)), pair(1, (3, 3)), pair(1, (2, 2))
    padding, extra = pair(0, [n // 2 for n in size]), pair(0, [n - 1 for n in stride])
    assume(min(sides) > 1 or padding == (0, 0))
    layer = nn.ConvTranspose2d(
        groups * inputs, groups * outputs, size, stride, padding, extra, groups, True, dilation
    ).requires_grad_(False)
    image = torch.randn(1, groups * inputs, *sides)
    [op] = Fuser(trace(layer)).ops.values()
    check(replace(op, input="a"), layer(image), image)


@quick
@given(channels, sides, st.data())
def test_choosing_channels(channels, sides, data):
    image = torch.randn(1, channels, *sides)
    chosen = data.draw(st.lists(st.integers(-1, channels - 1), min_size=1, max_size=40))
    expected = F.pad(image, (0, 0, 0, 0, 0, 1))[:, chosen]
    check(ops.Select(input="a", channels=channels, chosen=chosen), expected, image)


@quick
@given(
    channels, sides, st.sampled_from(["constant", "reflect", "replicate", "circular"]), st.data()
)
def test_padding(channels, sides, border, data):
    image = torch.randn(1, channels, *sides)
    ends = [data.draw(st.integers(0, side - 1)) for side in sides for _ in range(2)]
    fill = 0.5 * (border == "constant")
    expected = F.pad(image, [*ends[2:], *ends[:2]], border, fill)[:, :, ::2]
    check(ops.Pad(input="a", ends=ends, stride=(2, 1), border=border, fill=fill), expected, image)


@quick
@given(
    channels, sides, st.integers(1, 5), st.integers(1, 4), st.booleans(), st.booleans(), st.data()
)
def test_pools_with_any_window(channels, sides, size, stride, ceil, counts, data):
    image = torch.randn(1, channels, size + sides[0] - 1, size + sides[1] - 1)
    padding = data.draw(st.integers(0, size // 2))
    fields = {"size": [size] * 2, "stride": [stride] * 2, "padding": [padding] * 4, "ceil": ceil}
    expected = F.avg_pool2d(image, size, stride, padding, ceil, counts)
    check(ops.AveragePool(input="a", counts_padding=counts, **fields), expected, image)
    expected = F.max_pool2d(image, size, stride, padding, ceil_mode=ceil)
    check(ops.MaxPool(input="a", **fields), expected, image)


def at_each_pixel(function):
    return lambda x: function(x.movedim(1, -1)).movedim(-1, 1)


OF_WHOLE_MAPS = [
    (
        ops.LayerNorm(input="a", epsilon=0.01),
        at_each_pixel(lambda x: F.layer_norm(x, x.shape[-1:], eps=0.01)),
    ),
    (ops.GroupNorm(input="a", epsilon=0.01, groups=3), lambda x: torch.group_norm(x, 3, eps=0.01)),
    (ops.Softmax(input="a"), lambda x: x.softmax(1)),
    (ops.LogSoftmax(input="a"), lambda x: x.log_softmax(1)),
    (ops.ChannelMean(input="a"), lambda x: x.mean(1, keepdim=True)),
    (ops.ChannelMax(input="a"), lambda x: x.amax(1, keepdim=True)),
    (ops.Magnitude(input="a"), lambda x: x.norm(dim=(2, 3), keepdim=True)),
    (ops.AdaptiveAverage(input="a", sides=(7, 0)), nn.AdaptiveAvgPool2d((7, None))),
    (ops.AdaptiveMax(input="a", sides=(0, 1)), nn.AdaptiveMaxPool2d((None, 1))),
    (ops.Regroup(input="a", sizes=(-1, 3, 1)), lambda x: x.view(1, -1, 3, 1)),
    (ops.Divide(input="a", other="a"), torch.ones_like),
]


@pytest.mark.parametrize(("op", "function"), OF_WHOLE_MAPS, ids=[op.op for op, _ in OF_WHOLE_MAPS])
@pytest.mark.parametrize("shape", [(3, 1, 1), (18, 5, 4), (48, 2, 3), (57, 3, 1)], ids=str)
def test_norms_and_reductions_leave_out_the_spare_lanes(op, function, shape):
    image = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0)) - 3
    check(op, function(image.double()).float(), image)


@pytest.mark.parametrize("kind", [Add, Concatenate])
@pytest.mark.parametrize("broken", [0, 1])
def test_a_nan_in_either_map_reaches_the_next_layer(kind, broken):
    maps = [torch.ones(1, 3, 2, 2), torch.ones(1, 3, 2, 2)]
    maps[broken][0, 2, 1, 1] = torch.nan
    operation = kind(input="a", other="b")
    steps = {"result": operation, "rounded": identity(3 if kind is Add else 6, "result")}
    assert TensorProgram(steps, "ab", ["rounded"], Backend(None, 1))(*maps)[0].isnan().all()
