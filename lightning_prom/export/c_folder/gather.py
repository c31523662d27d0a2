"""The output gather: which strided slices of the kernels' results make up a C folder's outputs.

The input's size is fixed, so the layout operators are applied once, here, to the values' indices.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lightning_prom.runtime.op_types import Shape
from lightning_prom.runtime.outputs import with_paths
from lightning_prom.runtime.steps import Steps

_VALUE = 2**32  # an index is the value's number times this, plus the place in that value


class Slice(NamedTuple):
    """`length` numbers of a value in CHW order, from `first` on in steps of `stride`."""

    value: int
    first: int
    stride: int
    length: int


class Output(NamedTuple):
    name: str
    shape: Shape  # with a batch of one
    slices: list[Slice]


def outputs_of(steps: Steps, shapes: Mapping[Hashable, Shape]) -> list[Output]:
    """In order."""
    if not steps.layouts:  # which spares a large output an index for each of its numbers
        return [
            Output(name, (1, *shapes[value]), [Slice(value, 0, 1, math.prod(shapes[value]))])
            for name, value in with_paths(steps.output)
        ]
    arrays = []
    for value in steps.sources:
        indices = value * _VALUE + np.arange(math.prod(shapes[value]), dtype=np.int64)
        arrays.append(indices.reshape(1, *shapes[value]))
    parts = with_paths(steps.arranged(arrays, shapes))
    return [Output(name, indices.shape, [*slices_of(indices)]) for name, indices in parts]


def slices_of(indices: np.ndarray) -> Iterator[Slice]:
    """
    >>> [tuple(each) for each in slices_of(np.array([0, 4, 8, 1, 5, _VALUE]))]
    [(0, 0, 4, 3), (0, 1, 4, 2), (1, 0, 0, 1)]
    """
    indices = indices.ravel()
    strides = np.diff(indices)
    changes = np.flatnonzero(np.diff(strides)) + 1  # the last index of each even stretch
    start = 0
    while start < len(indices):
        value, first = divmod(int(indices[start]), _VALUE)
        end, stride = start, 0
        if start < len(strides) and indices[start + 1] // _VALUE == value:
            following = np.searchsorted(changes, start, "right")
            end = int(changes[following]) if following < len(changes) else len(strides)
            stride = int(strides[start])
        yield Slice(value, first, stride, end - start + 1)
        start = end + 1
