"""From a packed file to an ONNX graph in which each input has its own scales, as in PyTorch.

A layer's input goes to int8 and straight back, and meets a float convolution. The weights are
stored as int8, and a runtime multiplies them by their scales once, as it loads the file.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from lightning_prom.export.onnx.graph import Graph
from lightning_prom.quantizers import EPSILON
from lightning_prom.runtime.op_types import Layer


class DynamicGraph(Graph):
    def _round(self, value: Hashable) -> str:
        name, axes = self._exact[value], np.arange(1, len(self._shapes[value]), dtype=np.int64)
        peaks = [np.float32(EPSILON), self.node("ReduceMax", name, axes, keepdims=0)]
        if value not in self._never_negative:
            peaks.append(self.node("Neg", self.node("ReduceMin", name, axes, keepdims=0)))
        steps = self.node("Div", self.node("Max", *peaks), np.float32(127))
        zero = self._onnx.numpy_helper.from_array(np.zeros(1, np.int8))
        grid = steps, self.node("ConstantOfShape", self.node("Shape", steps), value=zero)
        codes = self.node("QuantizeLinear", name, *grid, axis=0)
        return self.node("DequantizeLinear", codes, *grid, axis=0)

    def _integer_weights(self, op: Layer) -> list[Any]:
        scale, bias, _ = op.per_channel
        codes = np.asarray(op.weights, np.int8)
        floats = self.node("Cast", codes, to=self._onnx.TensorProto.FLOAT)
        return [self.node("Mul", floats, scale.reshape(-1, *[1] * (codes.ndim - 1))), bias]
