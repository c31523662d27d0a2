"""Hands operations to the C library, and runs them on the images of a batch."""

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
from lightning_prom.runtime.operations import Convolution, Operation, Shape, shapes_of
from lightning_prom.runtime.wiring import Wiring, arrays_of

SHARED_WORK = 5_000_000  # multiply-adds of one image; with fewer, waking a thread costs more


class Plan(NamedTuple):
    """For inputs of one size."""

    shapes: dict[Hashable, Shape]
    in_c: native.Program
    workspace_bytes: int
    multiply_adds: list[int]  # of each operation


class Program:
    """Operations that run back to back in C. Takes the values `inputs`, and returns `outputs`.

    `peaks` has the values whose scale is fixed.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        backend: Backend,
        peaks: Mapping[Hashable, float] | None = None,
    ) -> None:
        self.backend = backend
        self.operations = [_without_weights(operation) for operation in operations]
        self.wiring = Wiring(self.operations, inputs, outputs, peaks or {})
        flat = {operation.result for operation in operations if operation.flat}
        self._outputs = [(value, value in flat) for value in outputs]

        arrays = [arrays_of(operation) for operation in operations]
        code = _array(native.Operation, [*map(self.wiring.in_c, operations, arrays)])
        self._weights, layers = _unpacked(code, backend.kernels)
        in_c = backend.kernels, len(inputs), len(code), code, layers
        self.plan = functools.lru_cache(8)(functools.partial(_plan, self.wiring, in_c, backend))

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        batches = [self._as_images(batch) for batch in inputs]
        plan = self.plan(*(batch.shape[1:] for batch in batches))
        count = len(batches[0])
        outputs = [np.empty((count, *plan.shapes[value]), np.float32) for value, _ in self._outputs]
        library, threads = native.library(), self.backend.threads

        def run(index: int, threads: int = 1) -> None:
            images = _addresses([batch[index] for batch in batches])
            with self.backend.workspace(plan.workspace_bytes, threads) as (workspace, team):
                address = workspace.ctypes.data
                library.prom_run(plan.in_c, images, address, team)
                for (value, _), output in zip(self._outputs, outputs, strict=True):
                    number = self.wiring.numbers[value]
                    library.prom_read(plan.in_c, address, number, output[index].ctypes.data)

        if 2 * count > threads:
            self.backend.each(run, range(count))
        else:  # too few to give each thread its own
            for index in range(count):
                run(index, threads if sum(plan.multiply_adds) >= SHARED_WORK else 1)
        flat = (is_flat for _, is_flat in self._outputs)
        return [o.reshape(count, -1) if f else o for o, f in zip(outputs, flat, strict=True)]

    def memory_bytes(self, *shapes: Shape) -> int:
        """What the C library takes to run on one image of these shapes."""
        return self._weights.size + self.plan(*shapes).workspace_bytes

    def peaks(self, image: np.ndarray) -> dict[Hashable, float]:
        """The largest magnitude in each value, for a program with one input."""
        plan, images = self.plan(image.shape), self._as_images(image[None])
        with self.backend.workspace(plan.workspace_bytes) as (workspace, _):
            native.library().prom_run(plan.in_c, _addresses([images]), workspace.ctypes.data, None)
            found = workspace[: 4 * len(self.wiring.numbers)].view(np.float32).tolist()
        return dict(zip(self.wiring.numbers, found, strict=True))

    def seconds_per_operation(self, image: np.ndarray) -> list[float]:
        """In one run on one thread, of a program with one input."""
        plan, images = self.plan(image.shape), self._as_images(image[None])
        with self.backend.workspace(plan.workspace_bytes) as (workspace, _):
            arguments = plan.in_c, _addresses([images]), workspace.ctypes.data, None
            times = [time.perf_counter()]
            for index in range(len(self.operations)):
                native.library().prom_run_one(*arguments, index)
                times.append(time.perf_counter())
        return np.diff(times).tolist()

    def _as_images(self, batch: np.ndarray) -> np.ndarray:
        if batch.ndim not in (2, 4) or len(batch) == 0:
            raise PROMError(
                f"Layer '{self.operations[0].name}' got the shape {batch.shape}. "
                "The kernels need (N, C, H, W) there, with at least one image."
            )
        batch = np.require(batch, np.float32, ["C_CONTIGUOUS", "ALIGNED"])
        return batch if batch.ndim == 4 else batch[:, :, None, None]


def check_batch(taker: str, shape: tuple[int, ...], dtype: object, is_float: bool) -> None:
    """What a caller hands to Engine or Model."""
    if not is_float:
        raise PROMError(
            f"{taker} takes floating-point images, not {dtype}. "
            "Convert and normalize them as for training."
        )
    if len(shape) != 4:
        hint = " For a single image, pass image[None]." if len(shape) == 3 else ""
        raise PROMError(f"{taker} takes the shape (N, C, H, W), not {shape}.{hint}")
    if 0 in shape:
        raise PROMError(f"The batch {shape} is empty. Pass at least one image.")


def _plan(wiring: Wiring, fields: tuple[Any, ...], backend: Backend, *inputs: Shape) -> Plan:
    """Raises PROMError for inputs that the kernels must not be given."""
    shapes = shapes_of(wiring.operations, dict(zip(wiring.inputs, inputs, strict=True)))
    values, value_bytes = wiring.placed(shapes)
    in_c = native.Program(*fields, _array(native.Value, values), value_bytes)
    work = [op.fan_in * math.prod(shapes[op.result]) for op in wiring.operations]
    return Plan(shapes, in_c, native.library().prom_workspace_bytes(in_c, backend.threads), work)


def _unpacked(code: Any, kernels: int) -> tuple[np.ndarray, Any]:
    """The memory of all layers, and the address of each operation's."""
    library, is_layer = native.library(), [step.kind == native.Kind.CONVOLVE for step in code]
    sizes = [
        n and library.prom_layer_bytes(kernels, s) for n, s in zip(is_layer, code, strict=True)
    ]
    weights = memory(sum(sizes))
    starts = itertools.accumulate(sizes, initial=weights.ctypes.data)
    layers = [
        library.prom_unpack(kernels, step, start) if size else None
        for step, start, size in zip(code, starts, sizes, strict=False)
    ]
    return weights, _array(c_void_p, layers)


def _array(kind: Any, items: Sequence[Any]) -> Any:
    return (kind * len(items))(*items)


def _addresses(images: Sequence[np.ndarray]) -> Any:
    return _array(c_void_p, [image.ctypes.data for image in images])


def _without_weights(operation: Operation) -> Operation:
    """C has a copy of its own. Checking an image's size takes only their shape."""
    if not isinstance(operation, Convolution):
        return operation
    return replace(operation, weights=np.broadcast_to(np.int8(0), operation.weights.shape))
