"""From a packed file with fixed scales to ONNX's static form, which runtimes do in integers.

Each value passes through QuantizeLinear and DequantizeLinear, as do the weights. A runtime fuses
those with the float operator between them. What precedes the first quantized layers and what
follows the last stays in float, as it does in the engine, since one scale for all of an input or
of an output would drown its small channels.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_prom.errors import import_extra
from lightning_prom.export.calibration.agreement import judge_translation
from lightning_prom.export.calibration.scales import probes_within
from lightning_prom.export.onnx.files import finished, input_size_of, session_for
from lightning_prom.export.onnx.graph import Graph
from lightning_prom.export.ops import TABLE
from lightning_prom.models.description import Description
from lightning_prom.runtime import container, ops
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.op_types import Kernel, Layer, Shape
from lightning_prom.runtime.steps import Steps

# Runtimes have no integer form of these, so rounding their operands would only cost accuracy.
_IN_FLOAT = ops.Subtract, ops.Multiply, ops.Divide, ops.Magnitude, ops.AcrossChannels


def translated(file: container.PackedFile, symmetric: bool) -> bytes:
    """For a file whose scales were fixed earlier, so that its inputs are no longer at hand."""
    content, backend = static_onnx(file, symmetric), Backend(None, 1)
    steps, description = read_network(file, "the model").steps, Description.from_dict(file.metadata)
    own, fixed = Runner(steps.unfixed(), backend), Runner(steps, backend)
    probes = probes_within(steps, input_size_of(description), description.input_range)
    judge_translation(own, fixed, session_for(content), probes)
    return content


def static_session(
    file: container.PackedFile, symmetric: bool
) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    return session_for(static_onnx(file, symmetric))


def static_onnx(file: container.PackedFile, symmetric: bool) -> bytes:
    """The content of an ONNX file. `calibrated` or `translated` judges it."""
    import_extra("onnx", "onnx")
    steps, description = read_network(file, "the model").steps, Description.from_dict(file.metadata)
    size = input_size_of(description)
    with container.reported("the model", "Fix its scales again, with --calibrate"):
        model = StaticGraph(steps, size, symmetric).model()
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


def _after_layers(steps: Steps) -> set[Hashable]:
    """The values that depend on a quantized layer."""
    values: set[Hashable] = set()
    for value, op in steps.operations.items():
        if op.rounds or not values.isdisjoint(op.operands):
            values.add(value)
    return values


def _uneven(steps: Steps) -> set[Hashable]:
    """The values on the way from a layer to the next one's input factors.

    Their channels differ so much in size that one scale for all would drown the small ones.
    """
    values: set[Hashable] = set()
    for value, op in reversed(steps.operations.items()):
        has_factors = isinstance(op, ops.Scale) and op.only_multiplies
        if has_factors or (value in values and not isinstance(op, Layer)):
            values.update(op.operands)
    return values


def _with_scales_merged(steps: Steps) -> Steps:
    """A quantized layer takes in a Scale that follows it, such as another's input factors."""
    merged = dict(steps.ops)
    for value, op in steps.fused.items():
        if not (isinstance(op, Layer) and op.rounds and isinstance(steps.ops[value], ops.Scale)):
            continue
        if op.factors is None or op.other is None:  # since a residual lacks the factors
            merged[value], part = op, value
            while not steps.operations[part].rounds:
                del merged[part := steps.operations[part].input]
    return replace(steps, ops=merged)


def _rescaled(op: Layer, factors: np.ndarray) -> Layer:
    """The layer's result before any activation but a slope, times these."""
    rows = op.per_channel * np.array([factors, factors, np.ones_like(factors)])
    return replace(op, per_channel=rows, ceiling=np.inf, activation=None, factors=None)


def _rounded_filters(weights: np.ndarray) -> np.ndarray:
    """Each filter keeps its sum, or an offset in its input would turn the errors into a bias."""
    sums = weights.reshape(*weights.shape[:2], -1).cumsum(2).round()
    return np.diff(sums, prepend=0).reshape(weights.shape).astype(np.int8)


def _against_overflow(codes: np.ndarray) -> np.ndarray:
    """How many times coarser each output's weights must be. Rounding them anew costs accuracy.

    Without VNNI, x86 adds the products of two neighbouring input channels in 16 bits, which hold
    two weights of 128 in all. With an odd number of channels, any two weights may meet.
    """
    sizes = np.abs(codes.astype(np.int16))
    pairs = 2 * sizes if sizes.shape[1] % 2 else sizes[:, ::2] + sizes[:, 1::2]
    largest = pairs.reshape(len(codes), -1).max(1)
    return np.where(largest > 128, largest / 127, 1)  # each of the two may be rounded up


class StaticGraph(Graph):
    """Its values are uint8, or with `symmetric` int8 around zero, which TensorRT insists on."""

    def __init__(self, steps: Steps, size: Shape, symmetric: bool) -> None:
        super().__init__(steps, size)
        self._symmetric = symmetric
        self._between_layers = _before_layers(steps) & _after_layers(steps)
        self._uneven, self._peaks = _uneven(steps), dict(steps.peaks)
        self._steps = _with_scales_merged(steps)

    def keep_scale_of(self, value: Hashable) -> None:
        if self._value in self._between_layers and self._value not in self._uneven:
            self._peaks[self._value] = self._peaks[value]

    def layer(self, op: Layer, input: str, residual: str | None = None) -> str:
        """With factors, its result is evened out before it is first rounded."""
        if op.factors is None:
            return super().layer(op, input, residual)
        peak = self._peaks[self._value]
        if op.activation:
            # Each channel is rounded within the range in which the activation still responds.
            least = 3 if isinstance(op.activation, ops.Hardswish | ops.Hardsigmoid) else 8
            ranges = np.maximum(peak / op.factors, least)
            name = super().layer(_rescaled(op, 1 / ranges), input)
            name = self._through_bytes(name, *self._signed_grid(1))
            name = self.node("Mul", name, self._by_channel(ranges))
            name = TABLE[type(op.activation)].onnx(self, op.activation, name)
            return self.node("Mul", name, self._by_channel(op.factors))
        name, ceilings = super().layer(_rescaled(op, op.factors), input), op.ceiling * op.factors
        if ceilings.min() >= peak * (1 - 1 / 255):  # so the bytes' own range does the clipping
            return name
        name = self._through_bytes(name, *self._grid(self._value))
        return self.node("Min", name, self._by_channel(ceilings))

    def _operands(self, op: Kernel) -> list[str]:
        """A layer's input is rounded as in the engine, and others between layers."""
        are_rounded = [self._value in self._between_layers] * 2
        if isinstance(op, Layer):
            are_rounded[0] = op.rounds
        elif self._value in self._uneven:
            are_rounded = [False, False]
        elif isinstance(op, ops.Resize | ops.Fit):
            are_rounded[1] = False  # it only lends its size
        elif isinstance(op, _IN_FLOAT) and are_rounded[0]:  # unless a layer then runs in integers
            makers = (self._steps.operations.get(value) for value in op.operands)
            are_rounded = [maker is not None and maker.rounds for maker in makers]
        pairs = zip(op.operands, are_rounded, strict=False)
        return [
            self._read(value) if is_rounded else self._exact[value] for value, is_rounded in pairs
        ]

    def _branch(self, op: Layer, name: str) -> str:
        if op.is_float or self._value not in self._between_layers:
            return name
        return self._through_bytes(name, *self._signed_grid(self._steps.branch_peaks[self._value]))

    def _integer_weights(self, op: Layer) -> list[Any]:
        scale, bias, _ = op.per_channel.astype(np.float64)
        codes, input_step = np.asarray(op.weights), self._grid(op.input)[0]
        is_depthwise = op.groups == op.inputs == op.outputs
        steps = np.abs(scale) * (1 if is_depthwise else _against_overflow(codes))
        steps = np.maximum(steps, np.abs(bias) / input_step / 2**30).clip(min=1e-20)
        weights = _rounded_filters((codes.T * (scale / steps)).T)
        offsets = (bias / steps / input_step).round().astype(np.int32)
        steps, zeros = steps.astype(np.float32), np.zeros(op.outputs, np.int8)
        floats = self.node("DequantizeLinear", weights, steps, zeros, axis=0)
        if self._symmetric:  # TensorRT dequantizes no int32, and rounds a float bias itself
            return [floats, bias.astype(np.float32)]
        bias_steps = steps * np.float32(input_step)
        return [floats, self.node("DequantizeLinear", offsets, bias_steps, axis=0)]

    def _grid(self, value: Hashable) -> tuple[float, np.integer]:
        """The step of its bytes, and the one that stands for zero."""
        if value in self._never_negative and not self._symmetric:
            return self._peaks[value] / 255, np.uint8(0)
        return self._signed_grid(self._peaks[value])

    def _signed_grid(self, peak: float) -> tuple[float, np.integer]:
        return peak / 127, np.int8(0) if self._symmetric else np.uint8(128)

    def _round(self, value: Hashable) -> str:
        return self._through_bytes(self._exact[value], *self._grid(value))

    def _through_bytes(self, name: str, step: float, zero: np.integer) -> str:
        grid = np.float32(step), zero
        return self.node("DequantizeLinear", self.node("QuantizeLinear", name, *grid), *grid)
