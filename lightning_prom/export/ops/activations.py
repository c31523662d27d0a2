"""The activations that are more than a slope and a ceiling."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from lightning_prom.export.lowering.followers import Matches
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.ops.entry import Entry, Form, Matcher, in_its_form, node
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph


def _activation(*targets: Any, **options: Any) -> Matcher:
    """Each option is (its default, the value that it must have)."""

    def match(call: Call) -> Matches:
        given = call.options(*options)
        are_meant = (given.get(key, default) == own for key, (default, own) in options.items())
        if call.is_unary(*targets) and all(are_meant):
            yield in_its_form(call.values.in_place(call.input))

    return match


def _times_input(form: Form) -> Form:
    return lambda graph, op, input: graph.node("Mul", input, form(graph, op, input))


_SIGMOID, _HARD_SIGMOID = node("Sigmoid"), node("HardSigmoid", alpha=1 / 6)


def _gelu_form(graph: "Graph", op: Op, x: str) -> str:
    """ONNX has a Gelu only from opset 20."""
    erf = graph.node("Erf", graph.node("Div", x, np.float32(2**0.5)))
    twice = graph.node("Mul", x, graph.node("Add", erf, np.float32(1)))
    return graph.node("Mul", twice, np.float32(0.5))


def _gelu_tanh_form(graph: "Graph", op: Op, x: str) -> str:
    cube = graph.node("Mul", x, graph.node("Mul", x, x))
    inner = graph.node("Add", x, graph.node("Mul", cube, np.float32(0.044715)))
    gate = graph.node("Sigmoid", graph.node("Mul", inner, np.float32((8 / np.pi) ** 0.5)))
    return graph.node("Mul", x, gate)


def _mish_gate(graph: "Graph", op: Op, x: str) -> str:
    return graph.node("Tanh", graph.node("Softplus", x))


ACTIVATIONS: dict[type[Op], Entry] = {
    ops.Hardsigmoid: Entry(_activation(nn.Hardsigmoid, F.hardsigmoid), _HARD_SIGMOID),
    ops.Hardswish: Entry(_activation(nn.Hardswish, F.hardswish), _times_input(_HARD_SIGMOID)),
    ops.Sigmoid: Entry(_activation(nn.Sigmoid, torch.sigmoid, "sigmoid"), _SIGMOID),
    ops.SiLU: Entry(_activation(nn.SiLU, F.silu), _times_input(_SIGMOID)),
    ops.GELU: Entry(_activation(nn.GELU, F.gelu, approximate=("none", "none")), _gelu_form),
    ops.GELUTanh: Entry(
        _activation(nn.GELU, F.gelu, approximate=("none", "tanh")), _gelu_tanh_form
    ),
    ops.Tanh: Entry(_activation(nn.Tanh, torch.tanh, "tanh"), node("Tanh")),
    ops.Mish: Entry(_activation(nn.Mish, F.mish), _times_input(_mish_gate)),
    ops.ELU: Entry(_activation(nn.ELU, F.elu, alpha=(1, 1)), node("Elu")),
}
