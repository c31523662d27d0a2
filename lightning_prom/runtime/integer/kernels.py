"""The step that computes each operator, once its operands and its result have their maps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_prom.runtime import ops
from lightning_prom.runtime.integer.dense import dense_step
from lightning_prom.runtime.integer.floats import WHOLE_SHARE, curve_of, samples_of
from lightning_prom.runtime.integer.graph import (
    Map,
    Reading,
    Step,
    Table,
    row_by_row,
    row_step,
    table_of,
    through,
    whole,
)
from lightning_prom.runtime.integer.rescaling import STEEPEST_SLOPE, Formula, Residual
from lightning_prom.runtime.integer.structures import LARGEST_INDEX, Kind
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.op_types import Activation, Kernel, Layer, Shape, Window
from lightning_prom.runtime.preprocessing import Preprocessing
from lightning_prom.runtime.trits import Trits, largest_code

_LARGEST_POOL = 2**16 - 1  # pixels, whose int16 sum to 31 bits
_ROUNDED_BITS = 16  # of the sums that from_floats makes


def has_integer_kernel(op: Kernel, source: Shape, result: Shape) -> bool:
    if isinstance(op, Layer):
        # A ceiling would also cap what a negative slope gives.
        is_tame = abs(op.slopes).max() <= STEEPEST_SLOPE
        is_tame &= op.ceiling == math.inf or op.slopes.min() >= 0
        return is_tame and (op.rounds or isinstance(op, ops.Identity))
    if isinstance(op, ops.AveragePool):  # each window must have the same divisor
        places = tuple(map(Window.places, op.windows, source[1:]))
        is_even = result[1:] == places and (op.counts_padding or not any(op.padding))
        return is_even and math.prod(op.size) <= _LARGEST_POOL
    if isinstance(op, ops.Average):
        return math.prod(source[1:]) <= _LARGEST_POOL
    if isinstance(op, ops.Pad | ops.Fit | ops.Resize):
        return not op.number and max(source[1:]) <= LARGEST_INDEX
    return isinstance(op, Activation) or type(op) in _STEPS


def step_for(op: Kernel, target: Map, operands: Sequence[Map], has_dsp: bool) -> Step:
    if isinstance(op, Layer):
        return _layer(op, target, has_dsp, *operands)
    if isinstance(op, Activation):
        return copy(target, *operands, curve=curve_of(op))
    if isinstance(op, ops.Pad | ops.Fit | ops.Resize):
        return resample(op, target, operands[0])
    return _STEPS[type(op)](op, target, *operands)


def copy(target: Map, source: Map, **formula: Any) -> Step:
    readings = [row_by_row(source, target)]
    return row_step(Kind.SELECT, target, readings, Formula(source.largest, source.scale, **formula))


def from_floats(target: Map, source: Map, layer: Layer | None = None) -> Step:
    """`layer` only scales, shifts and rectifies. It acts on the floats, which lose no digits."""
    formula = _formula_of(layer, 0, 1) if layer else Formula(0, 1.0)
    ones = np.ones(source.shape[0])
    scale = np.where(formula.scale == 0, np.inf, formula.scale) * ones
    centre, reach = (
        -formula.bias / scale,
        target.largest * target.scale / formula.factor / abs(scale),
    )
    with np.errstate(divide="ignore"):
        room = np.minimum(2**_ROUNDED_BITS / reach, 2**29 / (abs(centre) + reach))
    exponent = np.floor(np.log2(room)).clip(-100, 100)
    offset, unit = np.rint(centre * 2**exponent), formula.scale / 2**exponent
    formula = replace(
        formula, largest_sum=2**_ROUNDED_BITS, scale=unit, bias=formula.bias + offset * unit
    )
    table = table_of(np.stack([exponent, offset], axis=1).astype("<i4"))
    return row_step(Kind.FROM_FLOATS, target, [row_by_row(source, target)], formula, table)


def from_pixels(target: Map, source: Map, photos: Preprocessing) -> Step:
    formula = Formula(255, np.divide(1 / 255, photos.std), -np.divide(photos.mean, photos.std))
    return row_step(Kind.FROM_PIXELS, target, [row_by_row(source, target)], formula)


def resample(op: Kernel, target: Map, source: Map) -> Step:
    rows, columns = samples_of(op, source.shape, target.shape)
    is_inside = rows[:, 2] > 0
    starts = np.minimum.accumulate(np.where(is_inside, rows[:, 0], source.height)[::-1])[::-1]
    reading = Reading(source, starts.tolist(), np.maximum.accumulate(rows[:, 1] + 1).tolist())
    formula = Formula(source.largest * WHOLE_SHARE**2, source.scale / WHOLE_SHARE**2)
    table = table_of(np.concatenate([rows, columns]).astype("<u2"))
    return row_step(Kind.RESAMPLE, target, [reading], formula, table)


def _layer(op: Layer, target: Map, has_dsp: bool, source: Map, residual: Map | None = None) -> Step:
    windows = _resolved(op.windows, source)
    readings = [through(windows[0], source, target)]
    weight = largest_code(op.weights.terms) if isinstance(op.weights, Trits) else 127
    largest_sum = (source.largest + 1) * (op.fan_in * weight if op.rounds else 1)
    formula = _formula_of(op, largest_sum, source.scale)
    if isinstance(op, ops.Identity):
        step = row_step(Kind.SELECT, target, readings, formula)
    elif 1 < op.groups == op.inputs == op.outputs:
        filters = (op.outputs, *op.size)
        table = Table(
            math.prod(filters),
            lambda: np.asarray(op.weights, np.int8).reshape(filters).swapaxes(1, 2),
        )
        step = replace(row_step(Kind.DEPTHWISE, target, readings, formula, table), windows=windows)
        step.scratch_bytes += source.shape[2]  # for a row of zeros
    else:
        step = dense_step(
            Step(Kind.ADD_UP, target, readings, formula, windows=windows), op, has_dsp
        )
    return _adding(step, residual) if residual else step


def _formula_of(op: Layer, largest_sum: int, input_scale: float) -> Formula:
    scale, bias, slope = op.per_channel.astype(np.float64)
    return Formula(
        largest_sum,
        scale * input_scale,
        bias,
        slope=slope,
        ceiling=op.ceiling,
        curve=curve_of(op.activation) if op.activation else None,
        factor=1.0 if op.factors is None else op.factors,
    )


def _adding(step: Step, residual: Map, sign: int = 1) -> Step:
    assert step.formula
    formula = replace(step.formula, residual=Residual(residual.largest, sign * residual.scale))
    readings = [*step.readings, row_by_row(residual, step.target)]
    return replace(step, formula=formula, readings=readings)


def _resolved(windows: Sequence[Window], source: Map) -> list[Window]:
    """With numbers in the place of SAME."""

    def resolved(window: Window, length: int) -> Window:
        total = max(window.span - 1 - (length - 1) % window.stride, 0)
        same = window._replace(before=total // 2, after=total - total // 2)
        return same if window.before == SAME else window

    return [*map(resolved, windows, source.shape[1:])]


def _pool(op: Kernel, target: Map, source: Map) -> Step:
    windows = [*map(Window, source.shape[1:])] if isinstance(op, ops.Average) else op.windows
    takes_largest = isinstance(op, ops.MaxPool)
    count = 1 if takes_largest else windows[0].size * windows[1].size
    kind = Kind.MAX_POOL if takes_largest else Kind.SUM_POOL
    formula = Formula((source.largest + 1) * count, source.scale / count)
    step = row_step(kind, target, [through(windows[0], source, target)], formula)
    return replace(step, windows=windows)


def _select(op: ops.Select, target: Map, source: Map) -> Step:
    is_chosen = op.table >= 0
    formula = Formula(source.largest, source.scale * (1 if is_chosen.all() else is_chosen))
    table = table_of(op.table * is_chosen)
    return row_step(Kind.SELECT, target, [row_by_row(source, target)], formula, table)


def _concatenate(op: Kernel, target: Map, *parts: Map) -> Step:
    scales = np.repeat([part.scale for part in parts], [part.shape[0] for part in parts])
    formula = Formula(max(part.largest for part in parts), scales)
    return row_step(Kind.SELECT, target, [row_by_row(part, target) for part in parts], formula)


def _reshape(op: Kernel, target: Map, source: Map) -> Step:
    formula = Formula(source.largest, source.scale)
    return row_step(Kind.RESHAPE, target, [whole(source, target)], formula)


def _product(op: Kernel, target: Map, a: Map, b: Map) -> Step:
    factor = 1.0 if op.table is None else op.table
    formula = Formula((a.largest + 1) * (b.largest + 1), a.scale * b.scale, factor=factor)
    return row_step(Kind.PRODUCT, target, [row_by_row(a, target), row_by_row(b, target)], formula)


_STEPS: dict[type[Kernel], Callable[..., Step]] = {
    ops.Add: lambda op, target, a, b: _adding(copy(target, a), b),
    ops.Subtract: lambda op, target, a, b: _adding(copy(target, a), b, sign=-1),
    ops.Multiply: _product,
    ops.Gate: _product,
    ops.MaxPool: _pool,
    ops.AveragePool: _pool,
    ops.Average: _pool,
    ops.Select: _select,
    ops.Concatenate: _concatenate,
    ops.Regroup: _reshape,
}
