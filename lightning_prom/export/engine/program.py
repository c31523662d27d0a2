"""Hands operations to the C library, and runs them on the images of a batch."""

import itertools
from collections.abc import Hashable, Sequence
from ctypes import c_int32

import numpy as np
import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError
from lightning_prom.export.engine.operations import Convolution, MaxPool, Operation
from lightning_prom.export.engine.runtime import Runtime
from lightning_prom.runtime import native
from lightning_prom.runtime.native import Kind, Status

_LONGEST_AXIS = 2**24  # leaves the C code's int32 sizes ample room for padding


class Program(nn.Module):
    """Operations that run back to back in C. Takes the values `inputs`, and returns `outputs`."""

    def __init__(
        self,
        operations: Sequence[Operation],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        runtime: Runtime,
    ) -> None:
        super().__init__()
        slots = assign_slots(operations, inputs, outputs)
        runtime.slots = max(runtime.slots, max(slots.values()) + 1)
        flat = {operation.result for operation in operations if operation.flat}
        self.runtime = runtime
        self.outputs = [(slots[value], value in flat) for value in outputs]
        self.names = [operation.name for operation in operations]
        self.channels = [_input_channels(operation) for operation in operations]
        self.code = (native.Operation * len(operations))(
            *(_translate(operation, slots, runtime) for operation in operations)
        )

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        images = list(zip(*map(self._as_array, inputs), strict=True))
        if not images:
            raise PROMError(f"Layer '{self.names[0]}' got an empty batch, which Engine cannot run.")
        results = self.runtime.map(self._run, images)
        return [torch.from_numpy(np.stack(output)) for output in zip(*results, strict=True)]

    def _as_array(self, batch: Tensor) -> np.ndarray:
        if batch.ndim not in (2, 4) or max(batch.shape[1:]) > _LONGEST_AXIS:
            raise PROMError(
                f"Layer '{self.names[0]}' got the shape {tuple(batch.shape)}. "
                f"Engine needs (N, C, H, W) there, with no axis above {_LONGEST_AXIS:,}."
            )
        array = np.require(batch.numpy(force=True), np.float32, ["C_CONTIGUOUS", "ALIGNED"])
        return array if array.ndim == 4 else array[:, :, None, None]

    def _run(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The outputs for one image."""
        library, failed = native.library(), c_int32()
        with self.runtime.workspace() as workspace:
            for slot, image in enumerate(inputs):
                library.prom_bind(workspace, slot, image.ctypes.data, native.Shape(*image.shape))
            if status := library.prom_run(workspace, self.code, len(self.code), failed):
                raise self._error(Status(status), failed.value, workspace)
            outputs = []
            for slot, flat in self.outputs:
                output = np.empty(_shape(workspace, slot), np.float32)
                library.prom_read(workspace, slot, output.ctypes.data)
                outputs.append(output.ravel() if flat else output)
            return outputs

    def _error(self, status: Status, index: int, workspace: int) -> Exception:
        layer = f"Layer '{self.names[index]}'"
        if status is Status.OUT_OF_MEMORY:
            return MemoryError(f"{layer} ran out of memory. Use smaller images or fewer threads.")
        channels, height, width = _shape(workspace, self.code[index].source)
        if status is Status.WRONG_SHAPE:
            return PROMError(
                f"{layer} takes {self.channels[index]} channels, but got an input of shape "
                f"{(channels, height, width)}. Check that the images are (N, C, H, W)."
            )
        fault, remedy = ("small", "larger") if status is Status.TOO_SMALL else ("large", "smaller")
        return PROMError(
            f"{layer} got {height}×{width} pixels, which is too {fault}. Use {remedy} images."
        )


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


def _translate(
    operation: Operation, slots: dict[Hashable, int], runtime: Runtime
) -> native.Operation:
    if isinstance(operation, Convolution):
        kind, layer = Kind.CONVOLVE, runtime.pack(operation)
    else:
        kind, layer = Kind.MAX_POOL if isinstance(operation, MaxPool) else Kind.AVERAGE, None
    if max(*operation.rows, *operation.columns) > _LONGEST_AXIS:
        raise PROMError(
            f"The window or padding of layer '{operation.name}' is too large for Engine. "
            "Run this network in PyTorch."
        )
    residual = slots.get(operation.residual, native.NO_SLOT)
    source, target = slots[operation.source], slots[operation.result]
    return native.Operation(
        kind, source, residual, target, layer, operation.rows, operation.columns
    )


def _input_channels(operation: Operation) -> int | None:
    if isinstance(operation, Convolution):
        return operation.weights.shape[1] * operation.groups
    return None


def _shape(workspace: int, slot: int) -> tuple[int, int, int]:
    shape = native.library().prom_shape(workspace, slot).contents
    return shape.channels, shape.height, shape.width
