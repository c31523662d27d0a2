"""From the kernels' results to what the network returns, by steps that only move values."""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lightning_prom.errors import PROMError

Tree = Any
"""A leaf, or a list or a dict of trees."""

Size = Sequence[int | tuple[int, int]]
"""The factors of a length: numbers, and for the length of a value's axis, (value, axis)."""

Shapes = Mapping[Any, Sequence[int]]
"""Of each of the kernels' values, for one image."""


class Move(NamedTuple):
    """As NumPy's function of that `kind`, on whole batches. "flatten" is as PyTorch's."""

    kind: str
    sources: Sequence[int]
    result: int
    axes: Sequence[int] = ()
    sizes: Sequence[Size] = ()


class Outputs(NamedTuple):
    tree: Tree  # with the number of a value at each leaf
    moves: Sequence[Move]
    flat: Container[Any]  # the kernels' values that have no height and width

    @property
    def sources(self) -> list[int]:
        """The values that the kernels must hand over."""
        needed = {*leaves(self.tree), *(value for move in self.moves for value in move.sources)}
        return sorted(needed - {move.result for move in self.moves})

    def batch_shape(self, value: int, images: int, shapes: Shapes) -> tuple[int, ...]:
        """Of one of the kernels' values, as PyTorch has it."""
        return images, *shapes[value][: 1 if value in self.flat else None]

    def arranged(self, arrays: Sequence[np.ndarray], shapes: Shapes) -> Tree:
        """From an array for each source."""
        values = dict(zip(self.sources, arrays, strict=True))

        def length(value: int, axis: int) -> int:
            if value in values:
                return values[value].shape[axis]
            return self.batch_shape(value, len(arrays[0]), shapes)[axis]

        for move in self.moves:
            try:
                values[move.result] = _moved(move, [values[n] for n in move.sources], length)
            except (ValueError, IndexError, OverflowError) as error:
                raise PROMError(
                    f"Step {move.result} cannot {move.kind} its input: {error}. Use images of the "
                    "size that the network was made for."
                ) from error
        dense = {value: np.ascontiguousarray(values[value]) for value in {*leaves(self.tree)}}
        return mapped(self.tree, dense.__getitem__)


def leaves(tree: Tree) -> Iterator[Any]:
    return (leaf for _, leaf in with_paths(tree))


def with_paths(tree: Tree, path: str = "") -> Iterator[tuple[str, Any]]:
    """
    >>> list(with_paths({"maps": [4, 5], "boxes": 6}))
    [('maps.0', 4), ('maps.1', 5), ('boxes', 6)]
    """
    if not isinstance(tree, dict | list | tuple):
        yield path, tree
        return
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield from with_paths(branch, f"{path}.{key}" if path else str(key))


def mapped(tree: Tree, function: Callable[[Any], Any]) -> Tree:
    """Lists become tuples."""
    if isinstance(tree, dict):
        return {key: mapped(branch, function) for key, branch in tree.items()}
    if isinstance(tree, list | tuple):
        return tuple(mapped(branch, function) for branch in tree)
    return function(tree)


def _moved(move: Move, arrays: list[np.ndarray], length: Callable[[int, int], int]) -> np.ndarray:
    array = arrays[0]
    if move.kind == "join":
        return np.concatenate(arrays, move.axes[0])
    if move.kind == "permute":
        return array.transpose(move.axes)
    if move.kind == "swap":
        return array.swapaxes(*move.axes)
    if move.kind == "flatten":
        first, last = (range(array.ndim)[axis] for axis in move.axes)
        return array.reshape(*array.shape[:first], -1, *array.shape[last + 1 :])
    factors = ([f if isinstance(f, int) else length(*f) for f in size] for size in move.sizes)
    return array.reshape([*map(math.prod, factors)])
