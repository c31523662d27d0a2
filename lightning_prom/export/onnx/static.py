"""From a packed file with fixed scales to ONNX's static form, which runtimes do in integers.

Each value passes through QuantizeLinear and DequantizeLinear, as do the weights. A runtime fuses
those with the float operator between them. What follows the last layers stays in float, as it does
in the engine, since one scale for all of an output would drown its small channels.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.export.calibration.agreement import judge_translation
from lightning_prom.export.calibration.scales import probes_within
from lightning_prom.export.checking import named
from lightning_prom.export.onnx.files import INPUT, finished, session_for
from lightning_prom.export.onnx.operators import OPSET
from lightning_prom.export.ops import TABLE
from lightning_prom.models.description import Description
from lightning_prom.runtime import container, ops
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.op_types import Kernel, Layer, Shape
from lightning_prom.runtime.outputs import mapped
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING
from lightning_prom.runtime.program import never_negative
from lightning_prom.runtime.steps import IMAGE, Steps

_IR_VERSION = 8  # the first with that opset


def translated(file: container.PackedFile) -> bytes:
    """For a file whose scales were fixed earlier, so that its inputs are no longer at hand."""
    content, backend = static_onnx(file), Backend(None, 1)
    steps = read_network(file, "the model").steps
    shape: Any = Description.from_dict(file.metadata).input_size
    own, fixed = Runner(steps.unfixed(), backend), Runner(steps, backend)
    judge_translation(own, fixed, session_for(content), probes_within(steps, shape))
    return content


def static_session(file: container.PackedFile) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    return session_for(static_onnx(file))


def static_onnx(file: container.PackedFile) -> bytes:
    """The content of an ONNX file. `calibrated` or `translated` judges it."""
    import_extra("onnx", "onnx")
    steps, description = read_network(file, "the model").steps, Description.from_dict(file.metadata)
    if description.input_size is None:
        raise PROMError(f"The model {NO_PREPROCESSING}")
    with container.reported("the model", "Fix its scales again, with --calibrate"):
        model = Graph(steps, description.input_size).model()
    return finished(model, description)


def _before_layers(steps: Steps) -> set[Hashable]:
    """The values that a quantized layer depends on, which the engine rounds sooner or later too."""
    values: set[Hashable] = set()
    for value, op in reversed(steps.operations.items()):
        if value in values:
            values.update(op.operands)
        elif op.rounds:
            values.add(op.input)
    return values


def _against_overflow(codes: np.ndarray) -> np.ndarray:
    """How many times coarser each output's weights must be. Rounding them anew costs accuracy.

    Without VNNI, x86 adds the products of two neighbouring input channels in 16 bits, which hold
    two weights of 128 in all. With an odd number of channels, any two weights may meet.
    """
    sizes = np.abs(codes.astype(np.int16))
    pairs = 2 * sizes if sizes.shape[1] % 2 else sizes[:, ::2] + sizes[:, 1::2]
    largest = pairs.reshape(len(codes), -1).max(1)
    return np.where(largest > 128, largest / 127, 1)  # each of the two may be rounded up


def _float_weights(op: Layer) -> list[np.ndarray]:
    scale, bias, _ = op.per_channel
    weights = (np.asarray(op.weights, np.float32).T * scale).T
    return [op.mirrored(weights) if isinstance(op, ops.ConvTranspose) else weights, bias]


def _batch_shapes(steps: Steps, size: Shape) -> dict[Hashable, Shape]:
    """Of every value. Layout operators may move the batch axis, so two batch sizes are tried."""
    shapes = steps.shapes(size)
    two, three = (
        steps.rearranged(
            [np.zeros((count, *shapes[value]), bool) for value in steps.sources], shapes
        )
        for count in (2, 3)
    )
    found: dict[Hashable, Shape] = {value: (-1, *shape) for value, shape in shapes.items()}
    for value in steps.layouts:
        lengths = zip(two[value].shape, three[value].shape, strict=True)
        found[value] = tuple(m if m == n else -1 for m, n in lengths)
    return found


class Graph:
    """What the ONNX forms in export/ops.py build on."""

    def __init__(self, steps: Steps, size: Shape) -> None:
        self._onnx, self._steps = import_extra("onnx", "onnx"), steps
        self._shapes = _batch_shapes(steps, size)
        self._never_negative = never_negative(steps.operations)
        self._before_layers = _before_layers(steps)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._peaks = dict(steps.peaks)
        self._exact: dict[Hashable, str] = {IMAGE: INPUT}
        self._rounded: dict[Hashable, str] = {}
        self._value = IMAGE  # the one that is being made

    @property
    def shape(self) -> Shape:
        """Of the value that is being made. The axis that grows with the batch has −1."""
        return self._shapes[self._value]

    def model(self) -> Any:
        helper, results = self._onnx.helper, []
        for made, op in self._steps.ops.items():
            self._value = made
            self._exact[made] = self._computed(op)
        for name, value in named(mapped(self._steps.output, torch.tensor)).items():
            self._nodes.append(helper.make_node("Identity", [self._exact[int(value)]], [name]))
            results.append(self._declared(name, self._shapes[int(value)]))
        images = self._declared(INPUT, self._shapes[IMAGE])
        graph = helper.make_graph(self._nodes, "network", [images], results, self._constants)
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)

    def keep_scale_of(self, value: Hashable) -> None:
        self._peaks[self._value] = self._peaks[value]

    def layer(self, op: Layer, input: str, residual: str | None = None) -> str:
        operands = input, *(self._integer_weights(op) if op.rounds else _float_weights(op))
        if isinstance(op, ops.Linear):
            name = self.node("Gemm", *operands, transB=1)
        else:
            kind = "ConvTranspose" if isinstance(op, ops.ConvTranspose) else "Conv"
            name = self.node(kind, *operands, group=op.groups, **self.geometry(op))
        if residual:
            name = self.node("Add", self._branch(op, name), residual)
        return self._activated(op, self._branch(op, name) if op.is_leaky else name)

    def geometry(self, op: Kernel) -> dict[str, list[int]]:
        windows, ends = op.windows, []
        for window, length in zip(windows, self._shapes[op.input][2:], strict=True):
            total = max(window.span - 1 - (length - 1) % window.stride, 0)
            is_same = window.before == SAME
            ends += [(total // 2, total - total // 2) if is_same else (window.before, window.after)]
        options = {
            "kernel_shape": [window.size for window in windows],
            "dilations": [window.dilation for window in windows],
            "strides": [window.stride + window.gaps for window in windows],
            "pads": np.ravel(ends, order="F").tolist(),
        }
        if isinstance(op, ops.ConvTranspose):
            cuts = np.array([window.span - 1 for window in windows] * 2) - options["pads"]
            options["pads"] = cuts.clip(0).tolist()
            options["output_padding"] = (-cuts[2:]).clip(0).tolist()
        return options

    def _computed(self, op: Any) -> str:
        form = TABLE[type(op)].onnx
        if not isinstance(op, Kernel):
            return form(self, op, *(self._exact[value] for value in op.inputs))
        name = form(self, op, *self._operands(op))
        return self.node("Flatten", name) if len(self.shape) < len(self._shapes[op.input]) else name

    def _operands(self, op: Kernel) -> list[str]:
        """A layer's input is rounded as in the engine, and others where layers follow."""
        are_rounded = [self._value in self._before_layers] * 2
        if isinstance(op, Layer):
            are_rounded[0] = op.rounds
        elif isinstance(op, ops.Resize):
            are_rounded[1] = False  # it only lends its size
        pairs = zip(op.operands, are_rounded, strict=False)
        return [
            self._read(value) if is_rounded else self._exact[value] for value, is_rounded in pairs
        ]

    def _branch(self, op: Layer, name: str) -> str:
        if op.is_float or self._value not in self._before_layers:
            return name
        return self._through_bytes(name, self._steps.branch_peaks[self._value] / 127, 128)

    def _activated(self, op: Layer, name: str) -> str:
        slopes, is_capped = op.slopes, op.ceiling < math.inf
        if not slopes.any() and is_capped:
            return self.node("Clip", name, np.float32(0), np.float32(op.ceiling))
        if not slopes.any():
            return self.node("Relu", name)
        if np.ptp(slopes):
            name = self.node("PRelu", name, slopes.reshape(-1, *[1] * len(self.shape[2:])))
        elif slopes[0] != 1:
            name = self.node("LeakyRelu", name, alpha=slopes[0].item())
        return self.node("Clip", name, "", np.float32(op.ceiling)) if is_capped else name

    def _integer_weights(self, op: Layer) -> list[str]:
        scale, bias, _ = op.per_channel.astype(np.float64)
        codes, input_step = np.asarray(op.weights), self._grid(op.input)[0]
        is_depthwise = op.groups == op.inputs == op.outputs
        steps = np.abs(scale) * (1 if is_depthwise else _against_overflow(codes))
        steps = np.maximum(steps, np.abs(bias) / input_step / 2**30).clip(min=1e-20)
        weights = (codes.T * (scale / steps)).T.round().astype(np.int8)
        offsets = (bias / steps / input_step).round().astype(np.int32)
        steps, zeros = steps.astype(np.float32), np.zeros(op.outputs, np.int8)
        return [
            self.node("DequantizeLinear", weights, steps, zeros, axis=0),
            self.node("DequantizeLinear", offsets, steps * np.float32(input_step), axis=0),
        ]

    def _grid(self, value: Hashable) -> tuple[float, int]:
        """The step of its bytes, and the one that stands for zero."""
        peak = self._peaks[value]
        return (peak / 255, 0) if value in self._never_negative else (peak / 127, 128)

    def _read(self, value: Hashable) -> str:
        if value not in self._rounded:
            self._rounded[value] = self._through_bytes(self._exact[value], *self._grid(value))
        return self._rounded[value]

    def _through_bytes(self, name: str, step: float, zero: int) -> str:
        grid = np.float32(step), np.uint8(zero)
        return self.node("DequantizeLinear", self.node("QuantizeLinear", name, *grid), *grid)

    def node(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """An input is the name of a value, or a constant."""
        names = [item if isinstance(item, str) else self._constant(item) for item in inputs]
        result = f"/{len(self._nodes)}/{kind}"
        self._nodes.append(self._onnx.helper.make_node(kind, names, [result], result, **attributes))
        return result

    def _constant(self, array: Any) -> str:
        name = f"/{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.asarray(array), name))
        return name

    def _declared(self, name: str, size: Sequence[int]) -> Any:
        axes = [n if n >= 0 else "batch" if name == INPUT else None for n in size]
        return self._onnx.helper.make_tensor_value_info(name, self._onnx.TensorProto.FLOAT, axes)
