"""Hands operators to the C library, and runs them on the images of a batch."""

import functools
import itertools
import math
import time
from collections.abc import Hashable, Mapping, Sequence
from ctypes import c_void_p
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime import native
from lightning_prom.runtime.backend import Backend, memory
from lightning_prom.runtime.fusing import fused
from lightning_prom.runtime.memory_planner import MemoryPlanner
from lightning_prom.runtime.native import Weights
from lightning_prom.runtime.op_types import LONGEST_AXIS, Kernel, Layer, Shape, shapes_of
from lightning_prom.runtime.ops import Identity, Scale
from lightning_prom.runtime.trits import Trits, largest_code, pack_terms

SHARED_WORK = 5_000_000  # multiply-adds of one image; with fewer, waking a thread costs more

_PACKED = {1: Weights.TERNARY, 2: Weights.TWO_TERMS, 3: Weights.THREE_TERMS}  # by their terms


class Plan(NamedTuple):
    """For inputs of one size."""

    shapes: dict[Hashable, Shape]
    in_c: native.Program
    workspace_bytes: int
    multiply_adds: list[int]  # of each operation


class Program:
    """Operators, by the value that each makes, that run back to back in C.

    It takes the values `inputs`, and returns `outputs`. `peaks` has those whose scale is fixed.
    Unless it `fuses`, each operator runs on its own, and `peaks()` sees every value.
    """

    def __init__(
        self,
        ops: Mapping[Any, Kernel],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        backend: Backend,
        peaks: Mapping[Hashable, float] | None = None,
        fuses: bool = True,
    ) -> None:
        self.backend = backend
        given, ops = _without_weights(ops), fused(ops, outputs) if fuses else ops
        self.ops = _without_weights(ops)
        self._outputs = outputs
        planner = MemoryPlanner(self.ops, inputs, outputs, peaks or {})
        self.numbers = planner.numbers

        code, arrays = in_c(ops, self.numbers)  # which must live until C has its own copy
        self._weights, layers = _unpacked(code, backend.kernels)
        self._tables = [arrays[step.table] for step in code if step.table]  # C copies none of these
        fields = backend.kernels, len(inputs), len(code), code, layers
        self.plan = functools.lru_cache(8)(
            functools.partial(_plan, given, planner, fields, backend)
        )

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        batches = [self._as_images(batch) for batch in inputs]
        plan = self.plan(*(batch.shape[1:] for batch in batches))
        count = len(batches[0])
        outputs = [np.empty((count, *plan.shapes[value]), np.float32) for value in self._outputs]
        library, threads = native.library(), self.backend.threads

        def run(index: int, threads: int = 1) -> None:
            images = _addresses([batch[index] for batch in batches])
            with self.backend.workspace(plan.workspace_bytes, threads) as (workspace, team):
                address = workspace.ctypes.data
                library.prom_run(plan.in_c, images, address, team)
                for value, output in zip(self._outputs, outputs, strict=True):
                    number = self.numbers[value]
                    library.prom_read(plan.in_c, address, number, output[index].ctypes.data)

        if 2 * count > threads:
            self.backend.each(run, range(count))
        else:  # too few to give each thread its own
            for index in range(count):
                run(index, threads if sum(plan.multiply_adds) >= SHARED_WORK else 1)
        return outputs

    def memory_bytes(self, *shapes: Shape) -> int:
        """What the C library takes to run on one image of these shapes."""
        return self._weights.size + self.plan(*shapes).workspace_bytes

    def peaks(self, image: np.ndarray) -> dict[Hashable, float]:
        """The largest magnitude in each value, for a program with one input."""
        plan, images = self.plan(image.shape), self._as_images(image[None])
        with self.backend.workspace(plan.workspace_bytes) as (workspace, _):
            native.library().prom_run(plan.in_c, _addresses([images]), workspace.ctypes.data, None)
            found = workspace[: 4 * len(self.numbers)].view(np.float32).tolist()
        return dict(zip(self.numbers, found, strict=True))

    def seconds_per_operation(self, image: np.ndarray) -> list[float]:
        """In one run on one thread, of a program with one input."""
        plan, images = self.plan(image.shape), self._as_images(image[None])
        with self.backend.workspace(plan.workspace_bytes) as (workspace, _):
            arguments = plan.in_c, _addresses([images]), workspace.ctypes.data, None
            times = [time.perf_counter()]
            for index in range(len(self.ops)):
                native.library().prom_run_one(*arguments, index)
                times.append(time.perf_counter())
        return np.diff(times).tolist()

    def _as_images(self, batch: np.ndarray) -> np.ndarray:
        if batch.ndim not in (2, 3, 4) or len(batch) == 0:
            raise PROMError(
                f"Layer '{next(iter(self.ops.values())).name}' got the shape {batch.shape}. "
                "The kernels need (N, C, H, W) there, with at least one image."
            )
        return np.require(batch, np.float32, ["C_CONTIGUOUS", "ALIGNED"])


def check_batch(
    taker: str, shape: tuple[int, ...], dtype: object, is_float: bool, axes: int = 2
) -> None:
    """What a caller hands to Engine or Model. An input has so many `axes` after its channels."""
    if not is_float:
        raise PROMError(
            f"{taker} takes floating-point images, not {dtype}. "
            "Convert and normalize them as for training."
        )
    if len(shape) != 2 + axes:
        wanted = ("(N, C)", "(N, C, L)", "(N, C, H, W)")[axes]
        noun = "image" if axes == 2 else "input"
        hint = f" For a single {noun}, pass {noun}[None]." if len(shape) == 1 + axes else ""
        raise PROMError(f"{taker} takes the shape {wanted}, not {shape}.{hint}")
    if 0 in shape:
        raise PROMError(f"The batch {shape} is empty. Pass at least one image.")


def in_c(
    ops: Mapping[Any, Kernel], numbers: Mapping[Hashable, int]
) -> tuple[Any, dict[int, np.ndarray]]:
    """An array of PromOperation, and the arrays that it points into, by their addresses."""
    code, arrays, unsigned = [], dict[int, np.ndarray](), never_negative(ops)

    def address(array: np.ndarray | None) -> int | None:
        return None if array is None else arrays.setdefault(array.ctypes.data, array).ctypes.data

    for op in ops.values():
        if max(map(max, op.windows)) > LONGEST_AXIS:
            raise PROMError(
                f"The window or padding of layer '{op.name}' is too large for the kernels. "
                "Run this network in PyTorch."
            )
        operands = numbers[op.input], numbers.get(op.other, native.NONE)
        code.append(native.Operation(op.kernel, *operands, *op.windows))
        code[-1].table, code[-1].number = address(op.table), op.number
        if isinstance(op, Layer):
            kind, weights = _weights_in_c(op)
            code[-1].convolution = native.Convolution(
                *(op.inputs, op.outputs, op.groups, kind),
                weights=address(weights),
                channels=address(op.per_channel),
                ceiling=op.ceiling,
                reads_no_negatives=op.input in unsigned,
                activation=op.activation.kernel if op.activation else 0,
                factors=address(op.factors),
            )
    return native.array_of(native.Operation, code), arrays


def never_negative(ops: Mapping[Any, Kernel]) -> set[Hashable]:
    values: set[Hashable] = set()
    for value, op in ops.items():
        last = op.activation if isinstance(op, Layer) and op.activation else op
        is_rectified = isinstance(last, Layer) and last.slopes.max() <= 0
        keeps_sign = op.keeps_sign or (isinstance(op, Scale) and op.only_multiplies)
        if is_rectified or last.is_never_negative or (keeps_sign and values >= {*op.operands}):
            values.add(value)
    return values


def _weights_in_c(layer: Layer) -> tuple[Weights, np.ndarray | None]:
    """Codes that are small enough go packed. C puts their terms together as it unpacks them."""
    if isinstance(layer, Identity):
        return Weights.IDENTITY, None
    if isinstance(layer.weights, Trits):
        return _PACKED[layer.weights.terms], layer.weights.packed
    if layer.is_float:
        return Weights.FLOAT, np.ascontiguousarray(layer.weights, np.float32)
    codes = np.ascontiguousarray(layer.weights, np.int8)
    largest = max(-int(codes.min()), int(codes.max()))
    for terms, kind in _PACKED.items():
        if largest <= largest_code(terms):
            return kind, pack_terms(codes, terms)
    return Weights.INT8, codes


def _plan(
    given: Mapping[Any, Kernel],
    planner: MemoryPlanner,
    fields: tuple[Any, ...],
    backend: Backend,
    *inputs: Shape,
) -> Plan:
    """Raises PROMError for inputs that the kernels must not be given."""
    shapes = shapes_of(given, dict(zip(planner.inputs, inputs, strict=True)))
    values, value_bytes = planner.placed(shapes)
    placed = native.Program(*fields, native.array_of(native.Value, values), value_bytes)
    work = [op.fan_in * math.prod(shapes[value]) for value, op in planner.ops.items()]
    return Plan(
        shapes, placed, native.library().prom_workspace_bytes(placed, backend.threads), work
    )


def _unpacked(code: Any, kernels: int) -> tuple[np.ndarray, Any]:
    """The memory of all layers, and the address of each operation's."""
    library, is_layer = native.library(), [step.kind == Layer.kernel for step in code]
    sizes = [
        n and library.prom_layer_bytes(kernels, s) for n, s in zip(is_layer, code, strict=True)
    ]
    weights = memory(sum(sizes))
    starts = itertools.accumulate(sizes, initial=weights.ctypes.data)
    layers = [
        library.prom_unpack(kernels, step, start) if size else None
        for step, start, size in zip(code, starts, sizes, strict=False)
    ]
    return weights, native.array_of(c_void_p, layers)


def _addresses(images: Sequence[np.ndarray]) -> Any:
    return native.array_of(c_void_p, [image.ctypes.data for image in images])


def _without_weights(ops: Mapping[Any, Kernel]) -> dict[Any, Kernel]:
    """C has a copy of its own. Checking an image's size takes only their shape."""
    return {
        value: replace(op, weights=np.broadcast_to(np.int8(0), op.weights.shape))
        if isinstance(op, Layer)
        else op
        for value, op in ops.items()
    }
