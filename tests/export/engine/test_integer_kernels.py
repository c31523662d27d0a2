"""The integer engine's kernels, against sums taken in int64 and formulas taken in float64.

Inputs are whole numbers with a fixed peak of 127, so their codes equal their values.
"""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_prom.runtime import ops
from lightning_prom.runtime.integer import IntegerProgram, dense
from lightning_prom.runtime.integer.structures import Kind
from lightning_prom.runtime.op_types import OPS, Activation, Window
from lightning_prom.runtime.steps import Steps
from lightning_prom.runtime.trits import Trits, largest_code, pack_terms
from tests.export.engine.integers import in_integers
from tests.export.engine.test_kernels import identity, layer, plain_sums, whole_numbers, windows

quick = settings(max_examples=50, derandomize=True, database=None, deadline=None)
INT16_PEAK = 8192  # of a map whose integers are its values


def run(operators, peaks, image, has_dsp=True):
    """`peaks` are those of the operators' results. The last is int16, since a pool reads it."""
    last, pool = len(operators), ops.Average(input=len(operators))
    peaks = dict(enumerate([127, *peaks, 1]))
    steps = Steps(dict(enumerate([*operators, pool], 1)), [last, last + 1], peaks)
    return in_integers(steps, image[None].astype(float), has_dsp=has_dsp)[0][0]


def ternary(op, terms):
    return replace(op, weights=Trits(pack_terms(op.weights, terms), op.weights.shape, terms))


def rounded(values, unit, largest):
    return np.floor(values / unit + 0.5).clip(-largest - 1, largest) * unit


def check_sums(draw, groups, inputs, outputs, rows, columns):
    """`inputs` and `outputs` are per group."""
    height, width = (
        max(1, w.span - w.before - w.after) + draw(st.integers(0, extra))
        for w, extra in ((rows, 6), (columns, 18))
    )
    image = draw(whole_numbers((groups * inputs, height, width), 127))
    terms, has_dsp = draw(st.integers(0, 3)), draw(st.booleans())
    shape = (groups * outputs, inputs, rows.size, columns.size)
    weights = draw(whole_numbers(shape, largest_code(terms) or 127))
    op = layer(weights, groups, 0, rows, columns)
    op = ternary(op, terms) if terms else op
    sums = plain_sums(image, weights, groups, rows, columns)
    covering = 2 ** max(int(abs(sums).max()).bit_length() - 7, 0)

    # Dear flash brings the larger tables, and little scratch space several chunks.
    price, room = draw(st.sampled_from([0, 50, 10**6])), draw(st.sampled_from([6000, 40_000]))
    with mock.patch.multiple(dense, _CYCLES_PER_BYTE=price, _SCRATCH_BYTES=(room, room)):
        for unit in {1, max(covering // 256, 1)}:
            found = run([op], [INT16_PEAK * unit], image, has_dsp)
            np.testing.assert_array_equal(found, rounded(sums, unit, 2**15 - 1))
        for unit in {1, covering}:  # as int8, which another layer reads
            reader = identity(len(sums), 1)
            found = run([op, reader], [127 * unit, INT16_PEAK * unit], image, has_dsp)
            np.testing.assert_array_equal(found, rounded(sums, unit, 127))


@quick
@given(st.data(), st.integers(1, 40) | st.integers(240, 600), st.integers(1, 300))
def test_pointwise_sums_are_exact(data, inputs, outputs):
    check_sums(data.draw, 1, inputs, outputs, Window(), Window())


@quick
@given(st.data(), st.integers(2, 40), windows(st.integers(1, 9)), windows(st.integers(1, 9)))
def test_depthwise_sums_are_exact(data, channels, rows, columns):
    check_sums(data.draw, channels, 1, 1, rows, columns)


@quick
@given(st.data(), st.sampled_from([3, 5]), st.integers(1, 2), st.integers(2, 40))
def test_the_usual_depthwise_sums_are_exact(data, size, stride, channels):
    padding = st.integers(0, size // 2)
    rows, columns = (Window(size, stride, 1, data.draw(padding), data.draw(padding)) for _ in "yx")
    check_sums(data.draw, channels, 1, 1, rows, columns)


@quick
@given(st.data(), st.integers(1, 4), st.integers(1, 20), st.integers(1, 40))
def test_grouped_and_dense_sums_are_exact(data, groups, inputs, outputs):
    rows, columns = (data.draw(windows(st.just(3) | st.integers(1, 7))) for _ in "yx")
    check_sums(data.draw, groups, inputs, outputs, rows, columns)


@pytest.mark.parametrize("inputs", [255, 256, 504, 5000, 132_000])
@pytest.mark.parametrize("terms", [0, 1, 2, 3])
def test_the_largest_sums_do_not_overflow(inputs, terms):
    largest = largest_code(terms) or 127
    op = layer(
        np.full((16, inputs, 1, 1), largest) * np.tile([1, -1], 8).reshape(-1, 1, 1, 1), 1, 0
    )
    unit = 2 ** ((inputs * largest * 128).bit_length() - 14)
    for value, code in ((127, 127), (-1000, -128)):
        image = np.full((inputs, 1, 2), value)
        found = run([ternary(op, terms) if terms else op], [INT16_PEAK * unit], image, False)
        sums = code * op.weights.sum(1, keepdims=True)[:, 0].repeat(2, -1)
        np.testing.assert_array_equal(found, rounded(sums, unit, 2**15 - 1))


@pytest.mark.parametrize(
    ("outputs", "terms", "has_dsp", "kind", "trits"),
    [
        (24, 1, True, Kind.ADD_UP, 3),
        (200, 1, True, Kind.ADD_UP, 4),
        (1000, 2, True, Kind.ADD_UP, 5),
        (24, 3, False, Kind.ADD_UP, 3),
        (24, 3, True, Kind.MULTIPLY, 0),
    ],
)
def test_more_outputs_take_larger_tables_and_few_may_multiply(outputs, terms, has_dsp, kind, trits):
    op = ternary(layer(np.ones((outputs, 240, 1, 1), int), 1, 0), terms)
    side = 3 if outputs == 1000 else 12
    step = IntegerProgram(Steps({1: op}, 1, {0: 1, 1: 1}), (240, side, side), None, has_dsp).steps[
        1
    ]
    assert (step.kind, step.trits) == (kind, trits)


ACTIVATIONS = [name for name, op in OPS.items() if issubclass(op, Activation)]


def activated(values, activation, slopes, ceiling):
    if activation not in ACTIVATIONS:
        return np.where(values < 0, values * slopes, np.minimum(values, ceiling))
    name, _, form = activation.partition("_")
    options = {"approximate": form} if form else {}
    return getattr(torch.nn.functional, name)(torch.from_numpy(values), **options).numpy()


@settings(quick, max_examples=200)
@given(
    st.integers(0, 2**16),
    st.sampled_from(["linear", "relu", "relu6", "prelu", "steep"]) | st.sampled_from(ACTIVATIONS),
    st.sampled_from([0.5, 4, 100]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.integers(0, 2),
)
def test_every_ending_rounds_as_real_numbers_do(seed, activation, size, options, terms):
    adds, has_factors, as_int8 = options
    random, channels = np.random.default_rng(seed), 24
    image = random.integers(-127, 128, (channels, 3, 7))
    weights = random.integers(-1, 2, (channels, channels, 1, 1)) * (largest_code(terms) or 127)
    sums = plain_sums(image, weights, 1, Window(), Window())
    scales = size / sums.std() * 10 ** random.uniform(-1.5, 0, channels) * random.choice([-1, 1])
    slopes = {"relu": 0, "relu6": 0, "prelu": random.uniform(-1, 1), "steep": 5}.get(activation, 1)
    op = layer(weights, 1, 0, ceiling=6 if activation == "relu6" else np.inf)
    op.per_channel[:] = scales, random.normal(0, size / 4, channels), np.full(channels, slopes)
    op = replace(ternary(op, terms) if terms else op, other=0 if adds else None)
    op.activation = OPS[activation](input=0) if activation in ACTIVATIONS else None
    op.factors = 10 ** random.uniform(-0.5, 0.5, channels) if has_factors else None

    scale, bias, slopes = op.per_channel[..., None, None].astype(float)
    wanted = activated(sums * scale + bias + adds * image, activation, slopes, op.ceiling)
    wanted *= op.factors[:, None, None] if has_factors else 1
    peak = abs(wanted).max() * 0.9  # so that a few are clipped
    if as_int8:
        found = run([op, identity(channels, 1)], [peak, peak], image)
        codes = (wanted / peak * 127).clip(-128, 127)
        assert abs(found / peak * 127 - codes).max() < 0.7
    else:
        assert abs(run([op], [peak], image) - wanted).max() < peak / 800


def test_a_raw_channel_keeps_its_digits_until_it_is_scaled():
    offsets, spreads = np.array([[101_325, 0, -3], [8, 1e-4, 1e3]])[..., None, None]
    normal = np.random.default_rng(0).integers(-127, 128, (3, 1, 50))
    scale = ops.Scale(input=0, channels=3, times=[*1 / spreads.flat[:]], plus=0)
    scale.bind({}.get)
    scale.per_channel[1] = -(offsets / spreads).flat[:]
    found = run([scale, identity(3, 1)], [127, INT16_PEAK], normal * spreads + offsets)
    np.testing.assert_array_equal(found, normal)


@pytest.mark.parametrize("slope", [1, 0, 0.25])
@pytest.mark.parametrize("side", [1, 4])
def test_an_output_keeps_faint_channels_and_offsets_and_is_not_clipped(side, slope):
    image = np.random.default_rng(0).integers(-127, 128, (3, side, side))
    op = layer(np.eye(3, dtype=int)[..., None, None], 1, 0, slope=slope)
    op.per_channel[:2] = [1e-2, 0.1, 10], [0, 20_000, 0]
    found = in_integers(Steps({1: op}, 1, {0: 127, 1: 100}), image[None].astype(float))[0][0]
    scales, biases, _ = op.per_channel[..., None, None].astype(float)
    wanted = activated(image * scales + biases, "prelu", slope, np.inf)
    assert (abs(found - wanted) / scales).max() < 0.2  # of one code of the input


@pytest.mark.parametrize("width", [1, 3, 4, 63, 64, 1000])
def test_a_mean_is_right_whatever_the_bound_on_its_sum(width):
    image = np.random.default_rng(0).integers(0, 128, (2, 1, width))
    steps = Steps({1: identity(2, 0), 2: ops.Average(input=1)}, 2, {0: 127, 1: INT16_PEAK, 2: 1})
    found = in_integers(steps, image[None].astype(float))[0][0]
    np.testing.assert_allclose(found, image.mean(2, keepdims=True), rtol=2e-4)
