"""What a tensor of the network is, in terms of the values that the kernels make.

The kernels know only maps of (channels, height, width). A network also slices, shuffles, permutes
and reshapes them, often only to undo that a few lines later. So those calls compute nothing here.
They give a View, which says where each of a value's numbers has gone, and only an operator that
reads it has the numbers moved, if they are not in place.

A program takes images of any size, so lengths are those of an image so large that no map shrinks to
one pixel unless it does at every size. Methods have the names and the arguments of PyTorch's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from lightning_prom.runtime.op_types import LONGEST_AXIS, Shape, as_map

CHANNELS = "c"  # marks each axis that is not the batch's "n", nor "h", "w" or both, "hw"


class Unsupported(Exception):
    """No operator stands for this use of a tensor."""


class Length(int):
    """A number that depends on the size of the batch or of the image."""


BATCH = Length(2**61 - 1)


def sides_for(value: int) -> tuple[int, int]:
    """Far enough from any other value's that no stride or whole factor leads to them."""
    side = (2**20 + value) * 2**20
    return side, 3 * side


def marked(length: int) -> int:
    return Length(length) if length > LONGEST_AXIS else length


@dataclass(frozen=True)
class Foreign:
    """A tensor of unknown shape, which PyTorch or a layout operator makes."""

    value: int


class Shaped:
    """A tensor whose `shape` is known."""

    dtype = torch.float32
    value: int
    shape: tuple[int, ...]

    def reshape(self, *sizes: Any) -> "Shaped":
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def dim(self) -> int:
        return self.ndim

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def axis(self, dim: int) -> int:
        """Counted from the front."""
        return range(self.ndim)[dim]

    def view(self, *sizes: Any) -> "Shaped":
        return self.reshape(*sizes)

    def flatten(self, start_dim: int = 0, end_dim: int = -1) -> "Shaped":
        first, end = self.axis(start_dim), self.axis(end_dim) + 1
        return self.reshape(
            *self.shape[:first], math.prod(self.shape[first:end]), *self.shape[end:]
        )

    def unflatten(self, dim: int, sizes: Sequence[int]) -> "Shaped":
        return self.reshape(
            *self.shape[: self.axis(dim)], *sizes, *self.shape[self.axis(dim) + 1 :]
        )

    def unsqueeze(self, dim: int) -> "Shaped":
        place = range(self.ndim + 1)[dim]
        return self.reshape(*self.shape[:place], 1, *self.shape[place:])

    def squeeze(self, dim: Any = None) -> "Shaped":
        """A side that a pool has left is taken for 1, which each run checks. The batch stays."""
        dims = range(1, self.ndim) if dim is None else np.atleast_1d(dim)
        gone = {axis for axis in map(self.axis, dims) if not 1 < self.shape[axis] <= LONGEST_AXIS}
        return self.reshape([size for axis, size in enumerate(self.shape) if axis not in gone])

    def _resolved(self, given: Sequence[Any]) -> tuple[int, ...]:
        """The sizes of a reshape, without −1. A first one is taken for the batch."""
        sizes = _listed(given)
        if sizes[0] == -1 and max(sizes) <= LONGEST_AXIS:
            return BATCH, *sizes[1:]
        rest = math.prod(self.shape) // abs(math.prod(sizes))
        return tuple(marked(rest if size == -1 else size) for size in sizes)


@dataclass(frozen=True, eq=False)
class Reshaped(Shaped):
    """The numbers of `source` in their order, in a shape that mixes its channels and its pixels."""

    source: "View"
    shape: tuple[int, ...]

    @property
    def value(self) -> int:  # type: ignore[override]
        return self.source.value

    def reshape(self, *sizes: Any) -> Shaped:
        return self.source.reshape(self._resolved(sizes))


@dataclass(frozen=True, eq=False)
class View(Shaped):
    """A value of the shape `stored`, seen with these `axes`.

    `channels` has the tensor's axes, with a length of 1 along the batch and the pixels. It holds
    the number of the value's channel that lies at each place.
    """

    value: int
    stored: Shape
    axes: tuple[str, ...]
    channels: np.ndarray

    @classmethod
    def plain(cls, value: int, stored: Shape, rank: int) -> "View":
        """As (N, C), (N, C, L) or (N, C, H, W)."""
        axes = ("n", CHANNELS, *("h", "w")[4 - rank :])
        return cls(value, stored, axes, np.empty((1, stored[0], 1, 1)[:rank])).holding(
            value, stored
        )

    def holding(self, value: int, stored: Shape) -> "View":
        """Another value, whose channels lie in this one's places, in order."""
        lengths = _lengths(stored)
        axes = tuple(CHANNELS if lengths.get(axis) == 1 else axis for axis in self.axes)
        return View(value, stored, axes, np.arange(stored[0]).reshape(self.channels.shape))

    def with_channels(self, dim: int, count: int) -> "View":
        """The form of a result that has so many channels along that axis."""
        sizes = [count if axis == self.axis(dim) else 1 for axis in range(self.ndim)]
        return replace(self, channels=np.empty(sizes))

    def without(self, dims: Sequence[int]) -> "View":
        """The form of a result that lacks these axes, on which it has one number."""
        gone = tuple(map(self.axis, dims))
        axes = tuple(name for axis, name in enumerate(self.axes) if axis not in gone)
        return replace(self, axes=axes, channels=self.channels.squeeze(gone))

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        lengths = _lengths(self.stored)
        return tuple(map(lengths.get, self.axes, self.channels.shape))

    @property
    def order(self) -> str:
        """Of the axes that are longer than 1, such as "nchw" or "nhwc"."""
        names = [name for name, size in zip(self.axes, self.shape, strict=True) if size > 1]
        return "".join(name for n, name in enumerate(names) if names[n - 1 : n] != [name])

    def has_channels_along(self, dim: int) -> bool:
        return self.axes[dim] == CHANNELS and self.channels.shape[dim] == self.channels.size

    def layout(self) -> tuple[list[list[Any]], list[int]]:
        """The sizes of a reshape and the axes of a permute that lead from the value to this.

        A size is a product of numbers, and of (axis,) for the length of an axis of the value.
        """
        factors = {"n": [(0,)], "h": [(2,)], "w": [(3,)], "hw": [(2,), (3,)]}
        order = sorted(range(self.ndim), key=lambda axis: "nchw".index(self.axes[axis][0]))
        sizes = [factors.get(self.axes[axis], [self.channels.shape[axis]]) for axis in order]
        return sizes, np.argsort(order).tolist()

    def permute(self, *order: Any, dims: Sequence[int] = ()) -> "View":
        order = _listed(order or [dims])
        axes = tuple(self.axes[axis] for axis in order)
        return replace(self, axes=axes, channels=self.channels.transpose(order))

    def transpose(self, dim0: int, dim1: int) -> "View":
        order = [*range(self.ndim)]
        order[dim0], order[dim1] = order[dim1], order[dim0]
        return self.permute(order)

    def reshape(self, *sizes: Any) -> Shaped:
        shape = self._resolved(sizes)
        if (axes := self._axes_of(shape)) is None:
            return Reshaped(self, shape)
        kept = [size if name == CHANNELS else 1 for name, size in zip(axes, shape, strict=True)]
        return replace(self, axes=axes, channels=self.channels.reshape(kept))

    def _axes_of(self, shape: Sequence[int]) -> tuple[str, ...] | None:
        """In a reshape, an axis is kept if as many numbers come before it, and it is as long."""
        lengths, known, count = _lengths(self.stored), {}, 1
        for name, size in zip(self.axes, self.shape, strict=True):
            parts = [part for part in name if lengths.get(part, 1) > 1]
            before = count
            for part in parts:
                known[before, lengths[part]] = part
                if part == "w" and known.get((before // lengths["h"], lengths["h"])) == "h":
                    known[before // lengths["h"], lengths["hw"]] = "hw"
                before *= lengths[part]
            count *= size
        axes = tuple(
            known.get((math.prod(shape[:axis]), size), CHANNELS) for axis, size in enumerate(shape)
        )
        kept = math.prod(size for name, size in zip(axes, shape, strict=True) if name == CHANNELS)
        return axes if kept == self.channels.size and math.prod(shape) == count else None

    def entries(self, index: Any) -> list[Any]:
        """An index, with one entry for each axis, besides any None."""
        entries = list(index) if isinstance(index, tuple) else [index]
        named = sum(entry is not None and entry is not Ellipsis for entry in entries)
        at = next((n for n, entry in enumerate(entries) if entry is Ellipsis), len(entries))
        return [*entries[:at], *[slice(None)] * (self.ndim - named), *entries[at + 1 :]]

    def getitem(self, index: Any) -> "View":
        view, axis = self, 0
        if sum(not isinstance(e, slice | None) for e in self.entries(index)) > 1:
            raise Unsupported  # several lists would be paired up
        for entry in self.entries(index):
            if entry is None:
                axes = (*view.axes[:axis], CHANNELS, *view.axes[axis:])
                view = replace(view, axes=axes, channels=np.expand_dims(view.channels, axis))
            elif not is_all(entry):
                view = view.index_select(axis, np.arange(view._count(axis))[_as_numpy(entry)])
            axis += type(entry) is not int
        return view

    def _count(self, dim: int) -> int:
        if self.axes[dim] != CHANNELS:
            raise Unsupported
        return self.channels.shape[dim]

    def index_select(self, dim: int, index: Any) -> "View":
        index = np.arange(self._count(dim))[np.asarray(index)]
        if index.ndim > 1 or not index.size:
            raise Unsupported
        view = replace(self, channels=self.channels.take(np.atleast_1d(index), dim))
        return view if index.ndim else view.without([dim])

    def narrow(self, dim: int, start: int, length: int) -> "View":
        return self.index_select(dim, np.arange(self._count(dim))[start:][:length])

    def split(self, split_size_or_sections: Any, dim: int = 0) -> tuple["View", ...]:
        count, sizes = self._count(dim), split_size_or_sections
        ends = range(sizes, count, sizes) if isinstance(sizes, int) else np.cumsum(sizes)[:-1]
        return tuple(self.index_select(dim, part) for part in np.split(np.arange(count), ends))

    def chunk(self, chunks: int, dim: int = 0) -> tuple["View", ...]:
        return self.split(-(-self._count(dim) // chunks), dim)

    def unbind(self, dim: int = 0) -> tuple["View", ...]:
        return tuple(self.index_select(dim, index) for index in range(self._count(dim)))

    def flip(self, *order: Any, dims: Sequence[int] = ()) -> "View":
        [dim] = _listed(order or [dims])
        return self.index_select(dim, np.arange(self._count(dim))[::-1])

    def repeat(self, *counts: Any) -> "View":
        view = self
        for axis, count in zip(range(self.ndim), _listed(counts), strict=True):
            if count != 1:
                view = view.index_select(axis, np.tile(np.arange(view._count(axis)), count))
        return view

    def expand(self, *sizes: Any) -> "View":
        pairs = zip(_listed(sizes), self.shape, strict=True)
        return self.repeat([1 if new in (-1, old) else new for new, old in pairs])

    def channel_shuffle(self, groups: int) -> "View":
        return self.index_select(1, np.arange(self._count(1)).reshape(groups, -1).T.ravel())


def is_all(entry: Any) -> bool:
    """Whether an index's entry is a bare colon."""
    return isinstance(entry, slice) and entry == slice(None)


def _as_numpy(entry: Any) -> Any:
    return entry.numpy() if isinstance(entry, torch.Tensor) else entry


def _listed(arguments: Sequence[Any]) -> tuple[int, ...]:
    """PyTorch takes numbers one by one, or as one list."""
    return tuple(arguments[0] if isinstance(arguments[0], list | tuple) else arguments)


def _lengths(stored: Shape) -> dict[str, int]:
    _, height, width = as_map(stored)
    return {"n": BATCH, "h": marked(height), "w": marked(width), "hw": marked(height * width)}
