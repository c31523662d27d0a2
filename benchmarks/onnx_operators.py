"""The ways to write a PROM network in standard ONNX operators, timed in ONNX Runtime.

    python benchmarks/onnx_operators.py PACKED_FILE

The file holds a MobileNetV2 or a RegNet. Each graph takes one image of 224 px on one thread.
"""

import argparse
import statistics
import time
from collections.abc import Hashable
from typing import Any

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from lightning_prom.runtime import container
from lightning_prom.runtime.model import read_network
from lightning_prom.runtime.operations import Convolution
from lightning_prom.runtime.steps import IMAGE, Steps

FLOAT = "`Conv` without any rounding, as in the float network"
EXPORTED = "`QuantizeLinear`, `DequantizeLinear` and `Conv`, as exported"
ROUND = "`Div`, `Round`, `Mul` and `Conv`"
MATMUL = "`MatMulInteger` if it is 1×1, with channels last"
INTEGER = "`ConvInteger`"
SHAPE = (1, 3, 224, 224)


class Graph:
    def __init__(self, way: str) -> None:
        self.way = way
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """Inputs are the names of earlier results, or constants."""
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        self.nodes.append(helper.make_node(kind, names, [f"n{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.array(value), f"c{len(self.constants)}"))
        return self.constants[-1].name

    def step(self, x: str) -> str:
        peak = self.op("Max", self.op("ReduceMax", x), self.op("Neg", self.op("ReduceMin", x)))
        step = self.op("Div", self.op("Max", peak, np.float32(1e-5)), np.float32(127))
        return self.op("Reshape", step, [1])

    def layer(self, layer: Convolution, x: str) -> str:
        op, size = self.op, layer.rows.size
        codes = np.asarray(layer.weights).reshape(layer.outputs, -1, size, size)
        scale, bias, _ = layer.per_channel()
        window = {"strides": [layer.rows.stride] * 2, "pads": [layer.rows.before] * 4}
        window["group"] = layer.groups
        is_matrix = size == layer.rows.stride == layer.groups == 1
        if self.way == INTEGER or (self.way == MATMUL and is_matrix):
            step, zero = self.step(x), np.uint8(128)
            x = op("QuantizeLinear", x, step, [zero])
            if self.way == INTEGER:
                sums = op("ConvInteger", x, codes, zero, **window)
                scale, bias = scale[:, None, None], bias[:, None, None]
            else:
                sums = op("MatMulInteger", x, codes[:, :, 0, 0].T, zero)
            floats = op("Cast", sums, to=TensorProto.FLOAT)
            return op("Add", op("Mul", floats, op("Mul", step, scale)), bias)
        if self.way == ROUND:
            x = op("Mul", op("Round", op("Div", x, step := self.step(x))), step)
        elif self.way != FLOAT:
            step, zero = self.step(x), [np.int8(0)]
            x = op("DequantizeLinear", op("QuantizeLinear", x, step, zero), step, zero)
        x = op("Transpose", x, perm=[0, 3, 1, 2]) if self.way == MATMUL else x
        return self.laid_out(op("Conv", x, codes * scale[:, None, None, None], bias, **window))

    def laid_out(self, x: str) -> str:
        return self.op("Transpose", x, perm=[0, 2, 3, 1]) if self.way == MATMUL else x


def session_for(steps: Steps, way: str) -> onnxruntime.InferenceSession:
    graph = Graph(way)
    values: dict[Hashable, str] = {IMAGE: graph.laid_out("images")}
    for step in steps.operations:
        if not isinstance(step, Convolution):
            axes = [1, 2] if way == MATMUL else [2, 3]
            values[step.result] = graph.op("ReduceMean", values[step.source], axes)
            continue
        y, slope = graph.layer(step, values[step.source]), float(step.per_channel()[2, 0])
        y = y if step.residual is None else graph.op("Add", y, values[step.residual])
        values[step.result] = y if slope == 1 else graph.op("LeakyRelu", y, alpha=slope)
    images = helper.make_tensor_value_info("images", TensorProto.FLOAT, SHAPE)
    logits = helper.make_tensor_value_info(values[steps.outputs.tree], TensorProto.FLOAT, None)
    body = helper.make_graph(graph.nodes, "network", [images], [logits], graph.constants)
    model = helper.make_model(body, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    path = parser.parse_args().file
    steps = read_network(container.read(path), path).steps
    sessions = {way: session_for(steps, way) for way in (FLOAT, EXPORTED, MATMUL, ROUND, INTEGER)}
    feed = {"images": np.random.default_rng(0).standard_normal(SHAPE, np.float32)}
    times: dict[str, list[float]] = {way: [] for way in sessions}
    for _ in range(21):
        for way, session in sessions.items():
            start = time.perf_counter()
            session.run(None, feed)
            times[way].append(time.perf_counter() - start)
    for way, seconds in times.items():
        print(f"| {way} | {statistics.median(seconds) / statistics.median(times[FLOAT]):.2f} |")


if __name__ == "__main__":
    main()
