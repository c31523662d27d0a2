"""Hands operations to the C library, and runs them on the images of a batch."""

import itertools
import time
from collections.abc import Hashable, Sequence
from ctypes import c_int32
from dataclasses import replace

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime import native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.native import Kind, Status
from lightning_prom.runtime.operations import (
    LONGEST_AXIS,
    Convolution,
    Curve,
    MaxPool,
    Operation,
    Resize,
    Shape,
    shapes_of,
)


class Program:
    """Operations that run back to back in C. Takes the values `inputs`, and returns `outputs`."""

    def __init__(
        self,
        operations: Sequence[Operation],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        backend: Backend,
    ) -> None:
        slots = assign_slots(operations, inputs, outputs)
        backend.slots = max(backend.slots, max(slots.values()) + 1)
        flat = {operation.result for operation in operations if operation.flat}
        self.backend = backend
        self.inputs = inputs
        self.outputs = [(slots[value], value in flat) for value in outputs]
        self.operations = [_without_weights(operation) for operation in operations]
        self.code = (native.Operation * len(operations))(
            *(_translate(operation, slots, backend) for operation in operations)
        )
        self._checked: dict[Hashable, Shape] = {}  # at the last call

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        batches = [self._as_images(batch) for batch in inputs]
        self.shapes(*(batch.shape[1:] for batch in batches))
        images = list(zip(*batches, strict=True))
        if 2 * len(images) <= self.backend.threads:  # too few to give each thread its own
            results = [self._run(image, self.backend.threads) for image in images]
        else:
            results = self.backend.map(self._run, images)
        return [np.stack(output) for output in zip(*results, strict=True)]

    def shapes(self, *inputs: Shape) -> dict[Hashable, Shape]:
        """Of every value. Raises PROMError for inputs that the kernels must not be given."""
        shapes, given = self._checked, dict(zip(self.inputs, inputs, strict=True))
        if not given.items() <= shapes.items():
            shapes = self._checked = shapes_of(self.operations, given)
        return shapes

    def memory_bytes(self, *shapes: Shape) -> int:
        """What the C library takes to run on one image of these shapes."""
        self.shapes(*shapes)
        library = native.library()
        layers = sum(library.prom_layer_bytes(step.layer) for step in self.code if step.layer)
        with self.backend.workspace() as workspace:
            self._run_in(workspace, [np.zeros(shape, np.float32) for shape in shapes])
            return layers + library.prom_workspace_bytes(workspace)

    def seconds_per_operation(self, image: np.ndarray) -> list[float]:
        """In one run on one thread, of a program with one input."""
        self.shapes(image.shape)
        image, library = self._as_images(image[None])[0], native.library()
        with self.backend.workspace() as workspace:
            library.prom_bind(workspace, 0, image.ctypes.data, native.Shape(*image.shape))
            times = [time.perf_counter()]
            for step, operation in zip(self.code, self.operations, strict=True):
                if status := library.prom_run(workspace, step, 1, c_int32()):
                    raise _error(Status(status), operation.name)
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

    def _run(self, inputs: Sequence[np.ndarray], threads: int = 1) -> list[np.ndarray]:
        """The outputs for one image."""
        with self.backend.workspace(threads) as workspace:
            return self._run_in(workspace, inputs)

    def _run_in(self, workspace: int, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        library, failed = native.library(), c_int32()
        for slot, image in enumerate(inputs):
            library.prom_bind(workspace, slot, image.ctypes.data, native.Shape(*image.shape))
        if status := library.prom_run(workspace, self.code, len(self.code), failed):
            raise _error(Status(status), self.operations[failed.value].name)
        outputs = []
        for slot, flat in self.outputs:
            output = np.empty(_shape(workspace, slot), np.float32)
            library.prom_read(workspace, slot, output.ctypes.data)
            outputs.append(output.ravel() if flat else output)
        return outputs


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


def assign_slots(
    operations: Sequence[Operation], inputs: Sequence[Hashable], outputs: Sequence[Hashable]
) -> dict[Hashable, int]:
    """Where each value is kept. Inputs come first. The rest share slots, to stay in the cache."""
    last_reader = {value: operation for operation in operations for value in operation.operands}
    slots = {value: slot for slot, value in enumerate(inputs)}
    unused = itertools.count(len(slots))
    free: list[int] = []
    for operation in operations:
        released = [
            slots[value]
            for value in dict.fromkeys(operation.operands)
            if last_reader[value] is operation and value not in outputs
        ]
        if isinstance(operation, Convolution):  # only these can overwrite what they read
            free, released = free + released, []
        slots[operation.result] = free.pop() if free else next(unused)
        free += released
    return slots


def kind_of(operation: Operation) -> Kind:
    if isinstance(operation, Convolution):
        return Kind.CONVOLVE
    if isinstance(operation, Curve):
        return Kind[operation.function.upper()]
    if isinstance(operation, Resize):
        return Kind[operation.mode.upper()]
    if isinstance(operation, MaxPool):
        return Kind.MAX_POOL
    return Kind[type(operation).__name__.upper()]


def _translate(
    operation: Operation, slots: dict[Hashable, int], backend: Backend
) -> native.Operation:
    if max(*operation.rows, *operation.columns, *operation.height, *operation.width) > LONGEST_AXIS:
        raise PROMError(
            f"The window or padding of layer '{operation.name}' is too large for the kernels. "
            "Run this network in PyTorch."
        )
    layer = backend.pack(operation) if isinstance(operation, Convolution) else None
    residual = slots.get(operation.residual, native.NO_SLOT)
    source, target = slots[operation.source], slots[operation.result]
    axes = operation.rows, operation.columns, operation.height, operation.width
    return native.Operation(kind_of(operation), source, residual, target, layer, *axes)


def _without_weights(operation: Operation) -> Operation:
    """C has a copy of its own. Checking an image's size takes only their shape."""
    if not isinstance(operation, Convolution):
        return operation
    return replace(operation, weights=np.broadcast_to(np.int8(0), operation.weights.shape))


def _error(status: Status, layer: str) -> Exception:
    if status is Status.OUT_OF_MEMORY:
        return MemoryError(
            f"Layer '{layer}' ran out of memory. Use smaller images or fewer threads."
        )
    cause = status.name.lower().replace("_", " ")
    return PROMError(f"Layer '{layer}' refused its input: {cause}. Use images of another size.")


def _shape(workspace: int, slot: int) -> Shape:
    shape = native.library().prom_shape(workspace, slot).contents
    return shape.channels, shape.height, shape.width
