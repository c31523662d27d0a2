"""From a packed file's program to an ONNX graph. static.py and dynamic.py say how it rounds."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lightning_prom.errors import import_extra
from lightning_prom.export.checking import named
from lightning_prom.export.onnx.files import BATCH, INPUT, OPSET
from lightning_prom.export.ops import TABLE
from lightning_prom.runtime import ops
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.op_types import Kernel, Layer, Shape
from lightning_prom.runtime.outputs import mapped
from lightning_prom.runtime.program import never_negative
from lightning_prom.runtime.steps import IMAGE, Steps

_IR_VERSION = 8  # the first with that opset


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
    """What the ONNX forms in export/ops/ build on."""

    def __init__(self, steps: Steps, size: Shape) -> None:
        self._onnx, self._steps, self._size = import_extra("onnx", "onnx"), steps, size
        self._shapes = _batch_shapes(steps, size)
        self._never_negative = never_negative(steps.operations)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._exact: dict[Hashable, str] = {IMAGE: INPUT}
        self._rounded: dict[Hashable, str] = {}
        self._value = IMAGE  # the one that is being made
        if len(size) == 2:  # as a map of height 1, since NNAPI has no other convolutions
            self._exact[IMAGE] = self.node("Unsqueeze", INPUT, np.array([2], np.int64))

    @property
    def shape(self) -> Shape:
        """Of the value that is being made. The axis that grows with the batch has −1."""
        return self._shapes[self._value]

    def shape_of(self, value: Hashable) -> Shape:
        return self._shapes[value]

    def model(self) -> Any:
        helper, results = self._onnx.helper, []
        for made, op in self._steps.ops.items():
            self._value = made
            self._exact[made] = self._computed(op)
        for name, value in named(mapped(self._steps.output, torch.tensor)).items():
            self._nodes.append(helper.make_node("Identity", [self._exact[int(value)]], [name]))
            results.append(self._declared(name, self._shapes[int(value)]))
        images = self._declared(INPUT, (-1, *self._size))
        graph = helper.make_graph(self._nodes, "network", [images], results, self._constants)
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)

    def keep_scale_of(self, value: Hashable) -> None:
        """Says that the value that is being made holds only numbers of this one."""

    def layer(self, op: Layer, input: str, residual: str | None = None) -> str:
        name = self._scaled(op, input) if isinstance(op, ops.Scale) else self._summed(op, input)
        if residual:
            name = self.node("Add", self._branch(op, name), residual)
        return self._activated(op, self._branch(op, name) if op.is_leaky else name)

    def _summed(self, op: Layer, input: str) -> str:
        is_flat = len(self.shape) == 2
        weights = np.asarray(op.weights)
        op = replace(op, weights=weights.reshape(*weights.shape[:2], *(() if is_flat else op.size)))
        operands = input, *(self._integer_weights(op) if op.rounds else _float_weights(op))
        if is_flat:
            return self.node("Gemm", *operands, transB=1)
        kind = "ConvTranspose" if isinstance(op, ops.ConvTranspose) else "Conv"
        return self.node(kind, *operands, group=op.groups, **self.geometry(op))

    def _scaled(self, op: Layer, input: str) -> str:
        scale, bias, _ = op.per_channel
        name = self.node("Mul", input, self._by_channel(scale)) if (scale != 1).any() else input
        return self.node("Add", name, self._by_channel(bias)) if bias.any() else name

    def _by_channel(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.astype(np.float32).reshape(-1, *[1] * len(self.shape[2:]))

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

    def _activated(self, op: Layer, name: str) -> str:
        slopes, is_capped = op.slopes, op.ceiling < math.inf
        if not slopes.any() and is_capped:
            return self.node("Clip", name, np.float32(0), np.float32(op.ceiling))
        if not slopes.any():
            return self.node("Relu", name)
        if np.ptp(slopes):
            name = self.node("PRelu", name, self._by_channel(slopes))
        elif slopes[0] != 1:
            name = self.node("LeakyRelu", name, alpha=slopes[0].item())
        return self.node("Clip", name, "", np.float32(op.ceiling)) if is_capped else name

    def _operands(self, op: Kernel) -> list[str]:
        first, *others = (self._exact[value] for value in op.operands)
        return [self._read(op.input) if op.rounds else first, *others]

    def _read(self, value: Hashable) -> str:
        if value not in self._rounded:
            self._rounded[value] = self._round(value)
        return self._rounded[value]

    def _round(self, value: Hashable) -> str:
        """The value in float, after it has been through 8 bits."""
        raise NotImplementedError

    def _integer_weights(self, op: Layer) -> list[Any]:
        """The weights and the bias of a quantized layer."""
        raise NotImplementedError

    def _branch(self, op: Layer, name: str) -> str:
        """A layer's result before its residual, or before a leaky activation."""
        return name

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
        axes = [n if n >= 0 else BATCH if name == INPUT else None for n in size]
        return self._onnx.helper.make_tensor_value_info(name, self._onnx.TensorProto.FLOAT, axes)
