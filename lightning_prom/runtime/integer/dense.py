"""Chooses how a convolution runs, and lays out its weights for add_up.h or multiply.h.

Ternary weights may be added up from tables, with three, four or five trits in a byte. Larger tables
take longer to fill, and pay off with more outputs. They may also be multiplied, as int8 weights
are. The choice goes by a rough count of cycles, in which a byte of flash has a price too.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_prom.runtime.integer.graph import LARGEST_TILE, Step, Table
from lightning_prom.runtime.integer.structures import MOST_INPUTS_IN_16_BITS, TABLES, Kind
from lightning_prom.runtime.op_types import Layer, Window
from lightning_prom.runtime.trits import Trits, split_terms

_CYCLES_PER_BYTE = 50  # at which a MobileNet's time and its flash count about alike
_SCRATCH_BYTES = 16_000, 40_000  # a layer may take as many as its weights do, within these
_PLAIN_MULTIPLICATION = 3  # times as slow, next to the tables, without Arm's DSP extension
_MULTIPLIED_AT_ONCE = 16  # output channels


class _Choice(NamedTuple):
    cycles: float  # for one tile of one group
    step: Step


def dense_step(step: Step, layer: Layer, has_dsp: bool) -> Step:
    """Completes a step that has its maps, its windows and its formula."""
    _, height, width = step.target.shape
    step = replace(step, band=step.target.band, groups=layer.groups)
    pixels = min(step.band, height) * width
    terms = layer.weights.terms if isinstance(layer.weights, Trits) else 0
    allowed = int(np.clip(layer.outputs * layer.fan_in * terms / 5, *_SCRATCH_BYTES))

    def choices(tile: int) -> Iterator[_Choice]:
        unfolds = any(window != Window(dilation=window.dilation) for window in step.windows)
        matrix_bytes = _rounded_up(layer.fan_in * tile, 4) * unfolds
        tiled = replace(step, tile=tile, terms=terms, scratch_bytes=matrix_bytes)
        yield _multiplying(tiled, layer, has_dsp)
        for trits in (3, 4, 5) if terms else ():
            yield _adding_up(replace(tiled, trits=trits), layer, allowed)

    def cost(choice: _Choice) -> tuple[float, float]:
        assert choice.step.table
        tiles = math.ceil(pixels / choice.step.tile) * height * width / pixels * layer.groups
        excess = max(choice.step.scratch_bytes - allowed, 0)
        return excess, choice.cycles * tiles + _CYCLES_PER_BYTE * choice.step.table.size

    tiles = range(1, min(pixels, LARGEST_TILE) + 1)
    return min((choice for tile in tiles for choice in choices(tile)), key=cost).step


def _multiplying(step: Step, layer: Layer, has_dsp: bool) -> _Choice:
    inputs, outputs = _rounded_up(layer.fan_in, 4), _rounded_up(layer.outputs // layer.groups, 2)

    def weights() -> np.ndarray:
        blocks = _filled_up(layer, outputs, inputs).reshape(-1, 2, inputs // 4, 4)
        return blocks.swapaxes(1, 2)[..., [1, 3, 0, 2]]

    chunk = min(outputs, _MULTIPLIED_AT_ONCE)
    scratch_bytes = step.scratch_bytes + (2 * inputs + 4 * chunk) * step.tile
    table = Table(layer.groups * outputs * inputs, weights)
    threes, ones = divmod(step.tile, 3)
    cycles = outputs / 2 * (inputs / 4 * (29 * threes + 17 * ones) + 30 * (threes + ones) + 40)
    cycles = cycles * (1 if has_dsp else _PLAIN_MULTIPLICATION) + 4 * inputs * step.tile
    step = replace(step, kind=Kind.MULTIPLY, table=table, chunk=chunk, scratch_bytes=scratch_bytes)
    return _Choice(cycles, step)


def _adding_up(step: Step, layer: Layer, allowed_bytes: int) -> _Choice:
    terms, trits, words = step.terms, step.trits, math.ceil(step.tile / 2)
    outputs, rounds = layer.outputs // layer.groups, math.ceil(layer.fan_in / (TABLES * trits))
    table_words = 3**trits * TABLES * words
    fixed_bytes = step.scratch_bytes + 4 * table_words
    output_bytes = 4 * words * terms + 4 * step.tile * (layer.fan_in > MOST_INPUTS_IN_16_BITS)
    chunks = math.ceil(outputs / max((allowed_bytes - fixed_bytes) // output_bytes, 1))
    chunk = math.ceil(outputs / chunks)

    def weights() -> np.ndarray:
        codes = _filled_up(layer, outputs, rounds * TABLES * trits)
        digits = np.stack(split_terms(codes, terms)[::-1], axis=2) + 1
        digits = digits.astype(np.uint8).reshape(
            layer.groups, outputs, terms, rounds, trits, TABLES
        )
        rows = 3 ** np.arange(trits, dtype=np.uint8) @ digits
        chunked = np.split(np.moveaxis(rows, 3, 1), range(chunk, outputs, chunk), axis=2)
        return np.concatenate([part.reshape(layer.groups, -1) for part in chunked], axis=1)

    table = Table(layer.groups * rounds * outputs * terms * TABLES, weights)
    filling = 2.7 * table_words + TABLES * trits * (8 + 5 * words) + 60
    cycles = rounds * (chunks * filling + outputs * terms * (14 + 11 * words))
    cycles += outputs * (20 + 3 * terms * step.tile)
    scratch_bytes = fixed_bytes + chunk * output_bytes
    step = replace(step, kind=Kind.ADD_UP, table=table, chunk=chunk, scratch_bytes=scratch_bytes)
    return _Choice(cycles, step)


def _filled_up(layer: Layer, outputs: int, inputs: int) -> np.ndarray:
    """The weights as [group][output][input], with zeros up to these sizes."""
    codes = np.asarray(layer.weights, np.int8).reshape(layer.groups, -1, layer.fan_in)
    return np.pad(codes, [(0, 0), (0, outputs - codes.shape[1]), (0, inputs - layer.fan_in)])


def _rounded_up(number: int, multiple: int) -> int:
    return number + -number % multiple
