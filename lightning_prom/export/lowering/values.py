"""The operators of a program as it grows, and those that bring a tensor into the form one needs."""

import functools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError
from lightning_prom.export.lowering.views import (
    BATCH,
    Foreign,
    Length,
    Reshaped,
    Shaped,
    Unsupported,
    View,
    sides_for,
)
from lightning_prom.layers import QuantLayer
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Kernel, Op, Shape, Tensors, as_map, tensor_name


class Values:
    """Each method raises Unsupported for a tensor that no operator can bring into that form.

    Attributes:
        ops: By the number of the value that each makes, from 1 up.
        shapes: Of the values that a kernel can read.
        name: What an operator is called, unless it has a name.
    """

    def __init__(self, modules: Mapping[str, nn.Module]) -> None:
        self.ops: dict[int, Op] = {}
        self.shapes: dict[int, Shape] = {}
        self.name = ""
        self._tensors, self._names = tensors_in(modules), _stored_names(modules)
        self._given: dict[int, View] = {}
        self._selections: dict[tuple[int, ...], int] = {}

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Takes back what was added, and goes on, if the attempt is unsupported."""
        count, selections = len(self.ops), len(self._selections)
        try:
            yield
        except Unsupported:
            while len(self.ops) > count:
                self.shapes.pop(self.ops.popitem()[0], None)
            while len(self._selections) > selections:
                self._selections.popitem()

    def shape_after(self, op: Kernel) -> Shape:
        """Binds the operator. Two maps have equal sides here only if they are meant to."""
        try:
            op.bind(self._tensors)
            shape = op.result_shape(self.shapes)
        except PROMError as error:
            raise Unsupported from error
        if self.fits(op):
            return shape
        sides = zip(shape[1:], sides_for(len(self.ops) + 1), strict=True)
        return shape[0], *(old if old == 1 else new for old, new in sides)

    def fits(self, op: Kernel) -> bool:
        return op.other is None or op.fits(self.shapes[op.input], self.shapes[op.other])

    def emit(self, op: Op) -> int:
        op.name, value = op.name or self.name, len(self.ops) + 1
        if isinstance(op, Kernel):
            self.shapes[value] = self.shape_after(op)
        self.ops[value] = op
        return value

    def then(self, form: View, op: Kernel) -> View:
        """Adds an operator whose result has this form."""
        return form.holding(value := self.emit(op), self.shapes[value])

    def constants(self, tensor: Tensor) -> str | list[float]:
        """Its name in a file, or else its numbers."""
        name = (
            self._names.get((tensor.data_ptr(), tensor.numel())) if tensor.is_contiguous() else None
        )
        if not tensor.isfinite().all():
            raise Unsupported
        return name or [float(str(number)) for number in tensor.float().flatten().numpy()]

    def given(self, value: int, shape: Shape) -> None:
        """Records the channels and the rank of a tensor that PyTorch makes, or of the input."""
        stored = (shape[0], *(1, *sides_for(value)[3 - len(shape) :])[-2:]) if shape[1:] else shape
        self.shapes[value] = stored
        self._given[value] = View.plain(value, stored, 1 + len(shape))

    def known(self, tensor: Any) -> Any:
        return self._given.get(tensor.value, tensor) if isinstance(tensor, Foreign) else tensor

    def in_place(self, tensor: Any) -> View:
        """In any form, with a value that has just its channels, in order."""
        if not isinstance(tensor, View):
            return self.channels_first(tensor)
        chosen, count = tensor.channels.ravel().tolist(), tensor.stored[0]
        if chosen == [*range(count)]:
            return tensor
        if (key := (tensor.value, *chosen)) not in self._selections:
            op = ops.Select(input=tensor.value, channels=count, chosen=chosen)
            self._selections[key] = self.emit(op)
        return tensor.holding(value := self._selections[key], self.shapes[value])

    def along(self, tensor: Any, dim: int, channels: int | None = None) -> View:
        """With all of its value's channels along that axis."""
        if isinstance(tensor, View) and tensor.has_channels_along(dim):
            return self.in_place(tensor)
        if isinstance(tensor, Shaped) and tensor.axis(dim) == 1:
            return self.channels_first(tensor, channels)
        raise Unsupported

    def channels_first(self, tensor: Any, channels: int | None = None) -> View:
        """As a flat value if it has two axes, and else as a map.

        Where pixels have become channels, only their reader can tell how many `channels` there are.
        """
        if not isinstance(tensor, Shaped) or tensor.shape[0] != BATCH or not 2 <= tensor.ndim <= 4:
            raise Unsupported
        _, count, *sides = tensor.shape
        if isinstance(count, Length) and not (count := channels or 0):
            raise Unsupported
        shape = as_map((count, *sides)) if sides else (count,)
        source: Any = tensor.source if isinstance(tensor, Reshaped) else tensor
        value = self._in_order(source, math.prod(shape))
        if self.shapes[value] != shape:
            sizes = tuple(-1 if isinstance(size, Length) else size for size in shape)
            if sizes.count(-1) > 1:
                raise Unsupported
            value = self.emit(ops.Regroup(input=value, sizes=sizes))
        return View.plain(value, self.shapes[value], tensor.ndim)

    def _in_order(self, view: View, count: int) -> int:
        """A value whose `count` numbers are the tensor's, in PyTorch's order."""
        view = self.in_place(view)
        if view.order in ("n", "nc", "nh", "nw", "nhw", "nch", "ncw", "nchw"):
            return view.value
        channels = view.stored[0]
        if view.order in ("nhc", "nwc", "nhwc") and count <= 2**31:
            return self.emit(
                ops.Transpose(input=view.value, sizes=(count // channels, 1, channels))
            )
        raise Unsupported

    def as_in_pytorch(self, tensor: Any) -> int:
        """A value with the tensor's very shape, through layout operators if need be."""
        if isinstance(tensor, Foreign):
            return tensor.value
        if isinstance(tensor, Reshaped) and tensor.ndim == 2 and tensor.shape[0] == BATCH:
            source = self.as_in_pytorch(tensor.source)
            return self.emit(ops.Flatten(inputs=[source], axes=(1, -1)))
        if not isinstance(tensor, View):
            raise Unsupported
        if tensor.axes == ("n", "c"):
            return self.channels_first(tensor).value
        view = self.in_place(tensor)
        value, (sizes, order) = view.value, view.layout()
        if [view.shape[axis] for axis in np.argsort(order)] != [BATCH, *view.stored]:
            factors = [[(value, *f) if isinstance(f, tuple) else f for f in size] for size in sizes]
            value = self.emit(ops.Reshape(inputs=[value], sizes=factors))
        return (
            value if order == sorted(order) else self.emit(ops.Permute(inputs=[value], axes=order))
        )

    def alike(self, a: Any, b: Any) -> tuple[View, View]:
        """Two tensors that broadcast, as values with the same channels, in one form."""
        if not _broadcast(a, b):
            a, b = self.channels_first(a), self.channels_first(b)
        if not _broadcast(a, b):
            raise Unsupported
        axes = tuple(y if x == "c" else x for x, y in zip(a.axes, b.axes, strict=True))
        spread = zip((a, b), np.broadcast_arrays(a.channels, b.channels), strict=True)
        a, b = self.of_one_kind([self.in_place(replace(v, channels=c)) for v, c in spread])
        return replace(a, axes=axes), replace(b, axes=axes)

    def of_one_kind(self, views: list[View]) -> list[View]:
        """A flat value becomes a map of one pixel, unless all are flat."""
        if all(len(view.stored) == 1 for view in views):
            return views
        return [self.as_map(view) for view in views]

    def as_map(self, view: View) -> View:
        if len(view.stored) > 1:
            return view
        return self.then(view, ops.Regroup(input=view.value, sizes=as_map(view.stored)))


def _broadcast(a: Any, b: Any) -> bool:
    if not isinstance(a, View) or not isinstance(b, View) or a.ndim != b.ndim:
        return False
    axes = zip(a.axes, b.axes, a.shape, b.shape, strict=True)
    return all(1 in (m, n) or (x == y and (x != "c" or m == n)) for x, y, m, n in axes)


def _stored_names(modules: Mapping[str, nn.Module]) -> dict[tuple[int, int], str]:
    """Of the float tensors that a packed file holds as they are, by their addresses and sizes."""
    names = {}
    for path, module in modules.items():
        for name, tensor in (module._parameters | module._buffers).items():
            is_packed = name == "weight" and isinstance(module, QuantLayer)
            is_left_out = is_packed or name in module._non_persistent_buffers_set
            if tensor is not None and tensor.is_floating_point() and not is_left_out:
                names[tensor.data_ptr(), tensor.numel()] = tensor_name(path, name)
    return names


def tensors_in(modules: Mapping[str, nn.Module]) -> Tensors:
    """Those of a snapshot's modules, under the names that a packed file would give them."""
    quantized = functools.cache(QuantLayer.quantized_weight)

    def tensor(name: str) -> Any:
        path, _, part = name.rpartition(".")
        is_quantized = isinstance(modules[path], QuantLayer)
        if part == "codes":
            return quantized(modules[path])[0].to(torch.int8).numpy()
        found = (
            quantized(modules[path])[1].flatten()
            if part == "scale" and is_quantized
            else getattr(modules[path], part)
        )
        return None if found is None else found.numpy(force=True)

    return functools.cache(tensor)
