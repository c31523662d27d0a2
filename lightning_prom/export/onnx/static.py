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
from lightning_prom.export.checking import named
from lightning_prom.export.onnx.files import INPUT, finished, session_for
from lightning_prom.export.onnx.operators import OPSET
from lightning_prom.models.description import Description
from lightning_prom.runtime import container
from lightning_prom.runtime.model import read_network
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.operations import (
    Add,
    Average,
    Concatenate,
    Convolution,
    Curve,
    Gate,
    MaxPool,
    Operation,
    Resize,
    Shape,
    shapes_of,
    transposed_weights,
)
from lightning_prom.runtime.outputs import mapped
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING
from lightning_prom.runtime.steps import IMAGE, Steps
from lightning_prom.runtime.wiring import never_negative, rounds

_IR_VERSION = 8  # the first with that opset
_PLAIN = {Average: "GlobalAveragePool", Gate: "Mul", Add: "Add"}
_RESIZINGS = {  # ONNX's mode, its coordinates, and how it rounds them
    "nearest": ("nearest", "asymmetric", "floor"),
    "nearest_exact": ("nearest", "half_pixel", "round_prefer_ceil"),
    "bilinear": ("linear", "half_pixel", "floor"),
    "bilinear_aligned": ("linear", "align_corners", "floor"),
}


def static_onnx(file: container.PackedFile) -> bytes:
    """The content of an ONNX file, which ONNX Runtime has run."""
    import_extra("onnx", "onnx")
    steps, facts = read_network(file, "the model").steps, Description.from_dict(file.metadata)
    if facts.input_size is None:
        raise PROMError(f"The model {NO_PREPROCESSING}")
    with container.reported("the model", "Fix its scales again, with --calibrate"):
        model = _Graph(steps, facts.input_size).model()
    content = finished(model, facts)
    session_for(content)(np.zeros((1, *facts.input_size), np.float32))
    return content


def static_session(file: container.PackedFile) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    return session_for(static_onnx(file))


def _before_layers(operations: Sequence[Operation]) -> set[Hashable]:
    """The values that a quantized layer depends on, which the engine rounds sooner or later too."""
    values: set[Hashable] = set()
    for operation in reversed(operations):
        if operation.result in values:
            values.update(operation.operands)
        elif rounds(operation):
            values.add(operation.source)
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


class _Graph:
    def __init__(self, steps: Steps, size: Shape) -> None:
        self._onnx, self._steps = import_extra("onnx", "onnx"), steps
        self._shapes = shapes_of(steps.operations, {IMAGE: size})
        self._never_negative = never_negative(steps.operations)
        self._before_layers = _before_layers(steps.operations)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._peaks = dict(steps.peaks)
        self._exact: dict[Hashable, str] = {IMAGE: INPUT}
        self._rounded: dict[Hashable, str] = {}

    def model(self) -> Any:
        helper, outputs = self._onnx.helper, self._steps.outputs
        for operation in self._steps.operations:
            name = self._compute(operation)
            if operation.flat and operation.source not in outputs.flat:
                name = self._node("Flatten", name)
            self._exact[operation.result] = name
        sizes = self._sizes()
        for move in outputs.moves:
            sources = [self._exact[source] for source in move.sources]
            self._exact[move.result] = self._move(move.kind, move.axes, sources, sizes[move.result])
        results = []
        for name, value in named(mapped(outputs.tree, torch.tensor)).items():
            self._nodes.append(helper.make_node("Identity", [self._exact[int(value)]], [name]))
            results.append(self._declared(name, sizes[int(value)]))
        images = self._declared(INPUT, [-1, *self._shapes[IMAGE]])
        graph = helper.make_graph(self._nodes, "network", [images], results, self._constants)
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)

    def _compute(self, operation: Operation) -> str:
        if isinstance(operation, Convolution):
            return self._layer(operation)
        source = self._operand(operation, operation.source)
        if isinstance(operation, Curve):
            return self._curve(operation.function, source)
        if isinstance(operation, MaxPool):
            self._peaks[operation.result] = self._peaks[operation.source]  # or it is not fused
            return self._node("MaxPool", source, **self._geometry(operation))
        if isinstance(operation, Resize):
            keys = "mode", "coordinate_transformation_mode", "nearest_mode"
            options = dict(zip(keys, _RESIZINGS[operation.mode], strict=True))
            size = np.array(self._shapes[operation.result], np.int64)
            sizes = self._node("Concat", self._node("Shape", source, end=1), size, axis=0)
            return self._node("Resize", source, "", "", sizes, **options)
        operands = [self._operand(operation, value) for value in operation.operands]
        if isinstance(operation, Concatenate):
            return self._node("Concat", *operands, axis=1)
        return self._node(_PLAIN[type(operation)], *operands)

    def _curve(self, function: str, source: str) -> str:
        is_hard = function.startswith("hard")
        gate = (
            self._node("HardSigmoid", source, alpha=1 / 6)
            if is_hard
            else self._node("Sigmoid", source)
        )
        return gate if function.endswith("sigmoid") else self._node("Mul", source, gate)

    def _layer(self, layer: Convolution) -> str:
        operands = self._integer_operands(layer) if rounds(layer) else self._float_operands(layer)
        if layer.flat:
            name = self._node("Gemm", *operands, transB=1)
        else:
            kind = "ConvTranspose" if layer.origin == "transposed" else "Conv"
            name = self._node(kind, *operands, group=layer.groups, **self._geometry(layer))
        if layer.residual is not None:
            name = self._node(
                "Add", self._branch(layer, name), self._operand(layer, layer.residual)
            )
        return self._activated(layer, self._branch(layer, name) if layer.is_leaky else name)

    def _branch(self, layer: Convolution, name: str) -> str:
        if layer.is_float or layer.result not in self._before_layers:
            return name
        return self._through_bytes(name, self._steps.branch_peaks[layer.result] / 127, 128)

    def _activated(self, layer: Convolution, name: str) -> str:
        slopes = np.asarray(layer.slope, np.float32).ravel()
        if not slopes.any() and layer.ceiling < math.inf:
            return self._node("Clip", name, np.float32(0), np.float32(layer.ceiling))
        if not slopes.any():
            return self._node("Relu", name)
        if len(slopes) > 1:
            name = self._node("PRelu", name, slopes if layer.flat else slopes[:, None, None])
        elif slopes != 1:
            name = self._node("LeakyRelu", name, alpha=slopes.item())
        is_capped = layer.ceiling < math.inf
        return self._node("Clip", name, "", np.float32(layer.ceiling)) if is_capped else name

    def _float_operands(self, layer: Convolution) -> list[Any]:
        scale, bias, _ = layer.per_channel()
        weights = (np.asarray(layer.weights, np.float32).T * scale).T
        if layer.origin == "transposed":
            weights = transposed_weights(weights, layer.groups)
        return [self._exact[layer.source], weights, bias]

    def _integer_operands(self, layer: Convolution) -> list[Any]:
        scale, bias, _ = layer.per_channel().astype(np.float64)
        codes, input_step = np.asarray(layer.weights), self._grid(layer.source)[0]
        is_depthwise = layer.groups == layer.inputs == layer.outputs
        steps = np.abs(scale) * (1 if is_depthwise else _against_overflow(codes))
        steps = np.maximum(steps, np.abs(bias) / input_step / 2**30).clip(min=1e-20)
        weights = (codes.T * (scale / steps)).T.round().astype(np.int8)
        offsets = (bias / steps / input_step).round().astype(np.int32)
        steps, zeros = steps.astype(np.float32), np.zeros(layer.outputs, np.int8)
        return [
            self._read(layer.source),
            self._node("DequantizeLinear", weights, steps, zeros, axis=0),
            self._node("DequantizeLinear", offsets, steps * np.float32(input_step), axis=0),
        ]

    def _geometry(self, operation: Operation) -> dict[str, list[int]]:
        windows, ends = (operation.rows, operation.columns), []
        for window, length in zip(windows, self._shapes[operation.source][1:], strict=True):
            total = max(window.span - 1 - (length - 1) % window.stride, 0)
            is_same = window.before == SAME
            ends += [(total // 2, total - total // 2) if is_same else (window.before, window.after)]
        options = {
            "kernel_shape": [window.size for window in windows],
            "dilations": [window.dilation for window in windows],
            "strides": [window.stride + window.gaps for window in windows],
            "pads": np.ravel(ends, order="F").tolist(),
        }
        if isinstance(operation, Convolution) and operation.origin == "transposed":
            cuts = np.array([window.span - 1 for window in windows] * 2) - options["pads"]
            options |= {
                "pads": cuts.clip(0).tolist(),
                "output_padding": (-cuts[2:]).clip(0).tolist(),
            }
        return options

    def _sizes(self) -> dict[int, list[int]]:
        """Of the values that leave the kernels. The axis that grows with the batch has −1."""
        outputs = self._steps.outputs
        values = [*outputs.sources, *(move.result for move in outputs.moves)]
        results = []
        for count in (2, 3):
            shapes = (outputs.batch_shape(value, count, self._shapes) for value in outputs.sources)
            arrays = [np.zeros(shape, bool) for shape in shapes]
            results.append(outputs._replace(tree=values).arranged(arrays, self._shapes))
        return {
            value: [m if m == n else -1 for m, n in zip(two.shape, three.shape, strict=True)]
            for value, two, three in zip(values, *results, strict=True)
        }

    def _move(self, kind: str, axes: Sequence[int], sources: list[str], size: list[int]) -> str:
        if kind == "join":
            return self._node("Concat", *sources, axis=axes[0])
        if kind in ("reshape", "flatten"):
            return self._node("Reshape", *sources, np.array(size, np.int64))
        order = [*range(len(size))]
        if kind == "swap":
            order[axes[0]], order[axes[1]] = order[axes[1]], order[axes[0]]
        perm = order if kind == "swap" else [order[axis] for axis in axes]
        return self._node("Transpose", *sources, perm=perm)

    def _grid(self, value: Hashable) -> tuple[float, int]:
        """The step of its bytes, and the one that stands for zero."""
        peak = self._peaks[value]
        return (peak / 255, 0) if value in self._never_negative else (peak / 127, 128)

    def _operand(self, operation: Operation, value: Hashable) -> str:
        is_rounded = operation.result in self._before_layers
        return self._read(value) if is_rounded else self._exact[value]

    def _read(self, value: Hashable) -> str:
        if value not in self._rounded:
            self._rounded[value] = self._through_bytes(self._exact[value], *self._grid(value))
        return self._rounded[value]

    def _through_bytes(self, name: str, step: float, zero: int) -> str:
        grid = np.float32(step), np.uint8(zero)
        return self._node("DequantizeLinear", self._node("QuantizeLinear", name, *grid), *grid)

    def _node(self, kind: str, *inputs: Any, **attributes: Any) -> str:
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
