"""Every set of kernels that this CPU has, against sums taken in int64.

Images are whole numbers with a peak of 127, so their codes equal their values and their scale is 1.
"""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_prom.quantizers import int8
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.op_types import OPS, Activation, Window
from lightning_prom.runtime.ops import Conv
from lightning_prom.runtime.program import Program
from tests.export.engine.support import KERNELS

pytestmark = pytest.mark.parametrize("kernels", KERNELS)
quick = settings(max_examples=100, derandomize=True, database=None, deadline=None)


def plain_sums(image, weights, groups, rows, columns):
    padding = [(0, 0), (rows.before, rows.after), (columns.before, columns.after)]
    spans = [(window.size - 1) * window.dilation + 1 for window in (rows, columns)]
    patches = np.lib.stride_tricks.sliding_window_view(np.pad(image, padding), spans, axis=(1, 2))
    patches = patches[:, :: rows.stride, :: columns.stride, :: rows.dilation, :: columns.dilation]
    parts = zip(np.split(patches, groups), np.split(weights, groups), strict=True)
    return np.concatenate([np.einsum("chwij,ocij->ohw", *part) for part in parts])


def layer(weights, groups, input, rows=Window(), columns=Window(), **fields):  # noqa: B008
    stride, dilation = (rows.stride, columns.stride), (rows.dilation, columns.dilation)
    padding = rows.before, rows.after, columns.before, columns.after
    fields |= {"stride": stride, "dilation": dilation, "padding": padding}
    op = Conv(layer="", input=input, groups=groups, **fields)
    op.bind({"codes": weights, "weight": weights, "scale": np.ones(1)}.get)
    return op


def identity(channels, input, **fields):
    return layer(np.ones((channels, 1, 1, 1)), channels, input, **fields)


def run(kernels, ops, image, **peaks):
    program = Program(ops, ["image"], [*ops][-1:], Backend(kernels, 1), peaks)
    return torch.from_numpy(program(np.asarray(image)[None])[0][0])


@st.composite
def windows(draw, sizes):
    size = draw(sizes)
    stride, dilation = draw(st.integers(1, 3)), draw(st.sampled_from([1, 1, 1, 2]))
    padding = st.sampled_from([size // 2, size // 2, 0, size])
    return Window(size, stride, dilation, draw(padding), draw(padding))


@st.composite
def whole_numbers(draw, shape, largest):
    """Spread evenly, or only the two extremes, or one extreme throughout."""
    choices = [range(-largest, largest + 1), [-largest, largest], [largest], [-largest]]
    generator = np.random.default_rng(draw(st.integers(0, 2**16)))
    values = generator.choice(draw(st.sampled_from(choices)), shape)
    values.flat[generator.integers(values.size)] = generator.choice([-largest, largest])
    return values


def check_sums(kernels, draw, groups, inputs, outputs, sizes):
    """`inputs` and `outputs` are per group. The sums stay below 2²⁴, so float32 holds them."""
    rows, columns = draw(windows(sizes)), draw(windows(sizes))
    height, width = (
        max(1, (w.size - 1) * w.dilation + 1 - w.before - w.after) + draw(st.integers(0, extra))
        for w, extra in ((rows, 5), (columns, 18))
    )
    image = draw(whole_numbers((groups * inputs, height, width), 127))
    shape = (groups * outputs, inputs, rows.size, columns.size)
    weights = draw(whole_numbers(shape, draw(st.sampled_from([1, 4, 13, 127]))))
    expected = plain_sums(image, weights, groups, rows, columns)

    # The caller's image and another layer's output are laid out differently.
    for before in ({}, {"copy": identity(len(image), "image")}):
        source = "copy" if before else "image"
        op = layer(weights, groups, source, rows, columns)
        np.testing.assert_array_equal(run(kernels, before | {"sums": op}, image), expected)
        op = layer(weights / 4, groups, source, rows, columns, is_float=True)
        np.testing.assert_array_equal(run(kernels, before | {"sums": op}, image), expected / 4)

    # With fixed scales, layers hand on codes. A step that is a power of two keeps them exact.
    slope, step = draw(st.sampled_from([0, 1])), 2.0 ** draw(st.integers(0, 10))
    expected = plain_sums(np.maximum(image, slope * image), weights, groups, rows, columns)
    ops = {
        "copy": identity(len(image), "image", slope=slope),
        "sums": layer(weights, groups, "copy", rows, columns),
        "result": identity(len(expected), "sums"),
    }
    found = run(kernels, ops, image, copy=127, sums=127 * step)
    np.testing.assert_array_equal(found, (expected / step).round().clip(-127, 127) * step)


@quick
@given(st.data(), st.integers(1, 600), st.integers(1, 70))
def test_pointwise_sums_are_exact(kernels, data, inputs, outputs):
    check_sums(kernels, data.draw, 1, inputs, outputs, st.just(1))


@quick
@given(st.data(), st.integers(1, 40))
def test_depthwise_sums_are_exact(kernels, data, channels):
    check_sums(kernels, data.draw, channels, 1, 1, st.just(3) | st.integers(1, 9))


@quick
@given(st.data(), st.integers(1, 5), st.integers(1, 20), st.integers(1, 34))
def test_grouped_and_dense_sums_are_exact(kernels, data, groups, inputs, outputs):
    check_sums(kernels, data.draw, groups, inputs, outputs, st.just(3) | st.integers(1, 7))


@pytest.mark.parametrize("inputs", [256, 257, 260, 512, 516, 5000, 132_000])
@pytest.mark.parametrize("largest", [1, 4, 13, 127])
def test_the_largest_sums_do_not_overflow(kernels, inputs, largest):
    weights = np.full((2, inputs, 1, 1), largest) * np.reshape([1, -1], (2, 1, 1, 1))
    for value in (127, -127):
        sums = run(kernels, {"sums": layer(weights, 1, "image")}, np.full((inputs, 1, 8), value))
        total = float(np.float32(inputs * largest * value))
        assert sums.flatten().tolist() == [total] * 8 + [-total] * 8


@quick
@given(st.integers(0, 2**16), st.integers(1, 20), st.integers(1, 40), st.integers(-30, 30))
def test_codes_and_scales_are_those_of_the_quantizer(kernels, seed, channels, width, exponent):
    generator = torch.Generator().manual_seed(seed)
    image = torch.randn(channels, 3, width, generator=generator) * 10.0**exponent
    codes, scale = int8(image[None])
    dense = layer(np.eye(channels)[:, :, None, None], 1, "image")
    for operation in (dense, identity(channels, "image")):
        assert torch.equal(run(kernels, {"copy": operation}, image), (codes * scale)[0])


def test_ties_round_to_even(kernels):
    image = [[[127, 0.5, 1.5, 2.5, -0.5, -1.5, -2.5, 126.5]]]
    result = run(kernels, {"copy": identity(1, "image")}, image)
    assert result.flatten().tolist() == [127, 0, 2, 2, 0, -2, -2, 126]


@pytest.mark.parametrize(
    "function", [name for name, op in OPS.items() if issubclass(op, Activation)]
)
def test_activations_are_pytorchs_within_float_rounding(kernels, function):
    values = torch.cat([torch.linspace(-30, 30, 3001), torch.tensor([-1e4, 0, 200, torch.nan])])
    image = values.view(5, 1, -1)
    ops = {"result": OPS[function](input="image")}
    name, _, form = function.partition("_")
    options = {"approximate": form} if form else {}
    expected = getattr(torch.nn.functional, name)(image.double(), **options).float()
    floor = {"hardsigmoid": 2e-7, "hardswish": 2e-7, "gelu": 3e-7, "tanh": 2e-7, "elu": 2e-7}.get(
        name, 1e-30
    )
    close = {"rtol": 1e-6, "atol": floor, "equal_nan": True}
    torch.testing.assert_close(run(kernels, ops, image), expected, **close)
