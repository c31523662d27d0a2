"""Count the operations of a packed file from its program, which needs no network."""

import math
from collections import Counter
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_prom.cost.report import CostReport, LayerCost, kind_of
from lightning_prom.layer_state import FACTORS_KEY
from lightning_prom.runtime.container import PackedFile
from lightning_prom.runtime.op_types import Layer, Shape, tensor_name
from lightning_prom.runtime.ops import ConvTranspose, Identity
from lightning_prom.runtime.steps import Steps
from lightning_prom.runtime.trits import Trits

_BUFFERS = ("running_mean", "running_var", "num_batches_tracked", FACTORS_KEY)


def estimate_program(file: PackedFile, steps: Steps, input_size: Shape) -> CostReport:
    """What `estimate_cost` gives for the network that the file was made from."""
    shapes = steps.shapes(input_size)
    counted: dict[str, Layer] = {}
    outputs: Counter[str] = Counter()
    pixels: Counter[str] = Counter()  # of the inputs
    for value, op in steps.operations.items():
        if isinstance(op, Layer) and not isinstance(op, Identity):
            counted[op.name] = op
            outputs[op.name] += math.prod(shapes[value])
            pixels[op.name] += math.prod(shapes[op.input][1:])
    layers = tuple(_layer_cost(layer, outputs[n], pixels[n]) for n, layer in counted.items())

    parameters = _parameters(file)
    matrices = (name for name, shape in parameters.items() if sum(n > 1 for n in shape) > 1)
    owners = dict.fromkeys(name.rpartition(".")[0] for name in matrices)
    total = sum(map(math.prod, parameters.values()))
    return CostReport(
        input_size=input_size,
        layers=layers,
        other_parameters=total - sum(layer.weights for layer in layers),
        other_bits=16,
        uncounted=tuple(name for name in owners if name not in counted),
    )


def _layer_cost(layer: Layer, outputs: int, pixels: int) -> LayerCost:
    shape, is_ternary = layer.weights.shape, isinstance(layer.weights, Trits)
    if isinstance(layer, ConvTranspose):  # each weight meets each input pixel once
        fan_in = pixels * math.prod(shape) / outputs
        return LayerCost(layer.name, "transposed", "float16", math.prod(shape), outputs, fan_in)
    return LayerCost(
        layer.name,
        kind_of(shape, layer.groups),
        "float16" if layer.is_float else "ternary" if is_ternary else "int8",
        math.prod(shape),
        outputs,
        math.prod(shape[1:]),
        None if layer.is_float else partial(_codes, layer),
        layer.weights.terms if is_ternary else 1,
    )


def _codes(layer: Layer) -> Tensor:
    return torch.tensor(np.asarray(layer.weights))


def _parameters(file: PackedFile) -> dict[str, list[int]]:
    """The shape of each. A file does not tell buffers apart, except for those that it knows."""
    shapes = {n: t.shape for n, t in file.tensors.items() if not n.endswith(_BUFFERS)}
    for name, layout in file.metadata["layers"].items():
        del shapes[tensor_name(name, "codes")], shapes[tensor_name(name, "scale")]
        shapes[tensor_name(name, "weight")] = layout["shape"]
    return shapes
