"""Takes the arithmetic on shapes out of a traced graph.

`F.interpolate(x, size=y.shape[-2:])` is traced as three nodes, of which no kernel can run the
first two. It becomes one call that names `y`. Likewise for the sizes of a `view` or a `reshape`,
and for padding or cropping a map to the size of another, as a U-Net does.
"""

import contextlib
import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx

from lightning_prom.export.lowering.nodes import argument, calls

Factors = list[Any]
"""A length, as the product of numbers and of (node, axis) for the length of a value's axis."""


_TRIED_SIZES = ((41, 58), (38, 54)), ((64, 37), (58, 36)), ((50, 71), (43, 62)), ((9, 8), (9, 8))


def resize_like(input: Tensor, other: Tensor, mode: str, align_corners: bool | None) -> Tensor:
    size = other.shape[2 - input.ndim :]
    return F.interpolate(input, size, mode=mode, align_corners=align_corners)


def fit_like(input: Tensor, other: Tensor, axes: int, halves: int, rounds_up: bool) -> Tensor:
    """As the operator Fit, along so many of the last axes."""
    ends = _ends(input.shape[-axes:], other.shape[-axes:], halves, rounds_up)
    return F.pad(input, [end for pair in reversed(ends) for end in pair])


def _ends(old: Sequence[int], new: Sequence[int], halves: int, up: bool) -> list[tuple[int, int]]:
    changes = map(operator.sub, new, old)
    return [(before := (halves * change + up) // 2, change - before) for change in changes]


def reshape_by(input: Tensor, sizes: Sequence[Factors]) -> Tensor:
    factors = ([f if isinstance(f, int) else f[0].shape[f[1]] for f in size] for size in sizes)
    return input.reshape([*map(math.prod, factors)])


def absorb_lengths(graph: fx.Graph) -> None:
    for node in graph.nodes:
        if calls(node, F.interpolate) and not node.kwargs.get("antialias"):
            _absorb_in_resize(node)
        elif calls(node, "view", "reshape", torch.reshape) and not node.kwargs:
            _absorb_in_reshape(node)
        elif calls(node, F.pad, operator.getitem) and len(node.all_input_nodes) > 1:
            with contextlib.suppress(LookupError, TypeError, ZeroDivisionError):
                _absorb_in_fit(node)
    for node in reversed(graph.nodes):
        if not node.users and (_part_of_shape(node) or _length(node)):
            graph.erase_node(node)


def _absorb_in_resize(node: fx.Node) -> None:
    size = argument(node, 1, "size")
    match _part_of_shape(size) or _lengths(size):
        case (fx.Node() as other, slice(start=2 | -2, stop=None)):
            pass
        case [[(other, 2 | -2)], [(same, 3 | -1)]] if other is same:
            pass
        case _:
            return
    options = argument(node, 3, "mode", "nearest"), argument(node, 4, "align_corners")
    _retarget(node, resize_like, other, *options)


def _absorb_in_reshape(node: fx.Node) -> None:
    given = node.args[1:]
    if sizes := _lengths(given) or (len(given) == 1 and _lengths(given[0])):
        _retarget(node, reshape_by, sizes)


def _absorb_in_fit(node: fx.Node) -> None:
    """The arithmetic is written in many ways, so this tries it on a few sizes."""
    others: set[fx.Node] = set()

    def ends_for(old: Sequence[int], new: Sequence[int]) -> list[tuple[int, int]]:
        def number(given: Any) -> int:
            if calls(given, operator.add, operator.sub, operator.mul, operator.floordiv):
                return given.target(*map(number, given.args))
            [length] = _length(given)  # type: ignore[misc]
            if isinstance(length, int):
                return length
            others.add(length[0])
            return (None, None, *(old if length[0] is node.args[0] else new))[length[1]] + 0

        if calls(node, F.pad):
            return [(number(a), number(b)) for a, b in zip(given[-2::-2], given[::-2], strict=True)]
        slices = zip(given, old, strict=True)
        return [(-number(s.start or 0), number(s.stop) - length) for s, length in slices]

    if not (given := _spatial_arguments(node)):
        return
    axes = len(given) // 2 if calls(node, F.pad) else len(given)
    sizes = [(old[-axes:], new[-axes:]) for old, new in _TRIED_SIZES]
    found = [ends_for(old, new) for old, new in sizes]
    for rule in ((0, False), (1, False), (1, True), (2, False)):
        is_right = found == [_ends(old, new, *rule) for old, new in sizes]
        if is_right and len(others - {node.args[0]}) == 1:
            _retarget(node, fit_like, *others - {node.args[0]}, axes, *rule)


def _spatial_arguments(node: fx.Node) -> Sequence[Any]:
    """The ends of a padding with zeros, or the slices of a crop, for one or two last axes."""
    given = argument(node, 1, "pad")
    if calls(node, F.pad):
        is_zeros = argument(node, 2, "mode", "constant") == "constant"
        return given if is_zeros and not argument(node, 3, "value") and len(given) in (2, 4) else ()
    for start in ((...,), (slice(None),) * 2):
        slices = (
            given[len(start) :] if isinstance(given, tuple) and given[: len(start)] == start else ()
        )
        if len(slices) in (1, 2) and all(isinstance(s, slice) and s.step is None for s in slices):
            return slices
    return ()


def _retarget(node: fx.Node, function: Any, *arguments: Any) -> None:
    node.op, node.target = "call_function", function
    node.args, node.kwargs = (node.args[0], *arguments), {}


def _part_of_shape(node: Any) -> tuple[fx.Node, slice] | None:
    """The value and the axes, if this is its shape or a slice of that."""
    if calls(node, getattr) and node.args[1] == "shape":
        return node.args[0], slice(None)
    if calls(node, "size") and argument(node, 1, "dim") is None:
        return node.args[0], slice(None)
    match node.args if calls(node, operator.getitem) and len(node.all_input_nodes) == 1 else None:
        case (shape, slice(step=None) as axes) if whole := _part_of_shape(shape):
            return (whole[0], axes) if whole[1] == slice(None) else None
    return None


def _length(length: Any) -> Factors | None:
    if type(length) is int:
        return [length]
    if calls(length, "size") and type(axis := argument(length, 1, "dim")) is int:
        return [(length.args[0], axis)]
    if calls(length, operator.mul):
        left, right = map(_length, length.args)
        return left + right if left and right else None
    match length.args if calls(length, operator.getitem) else None:
        case (shape, int(index)) if part := _part_of_shape(shape):
            value, axes = part
            return [(value, index + ((axes.start if index >= 0 else axes.stop) or 0))]
    return None


def _lengths(lengths: Any) -> list[Factors] | None:
    if not isinstance(lengths, list | tuple):
        return None
    found = [factors for length in lengths if (factors := _length(length))]
    return found if len(found) == len(lengths) else None
