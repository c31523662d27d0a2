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


@pytest.mark.parametrize("kind", [Add, Concatenate])
@pytest.mark.parametrize("broken", [0, 1])
def test_a_nan_in_either_map_reaches_the_next_layer(kind, broken):
    maps = [torch.ones(1, 3, 2, 2), torch.ones(1, 3, 2, 2)]
    maps[broken][0, 2, 1, 1] = torch.nan
    operation = kind(input="a", other="b")
    steps = {"result": operation, "rounded": identity(3 if kind is Add else 6, "result")}
    assert TensorProgram(steps, "ab", ["rounded"], Backend(None, 1))(*maps)[0].isnan().all()
