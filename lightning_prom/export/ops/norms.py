"""The operators that work across channels, or divide by a statistic of the image."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from lightning_prom.export.lowering.followers import Matches
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.lowering.views import Shaped
from lightning_prom.export.ops.entry import (
    Entry,
    Form,
    Matcher,
    in_its_form,
    integers,
    node,
    reduction,
    reshaped,
)
from lightning_prom.runtime import ops
from lightning_prom.runtime.op_types import Op

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

_INSTANCE_NORMS = (nn.InstanceNorm1d, nn.InstanceNorm2d)


def _with_gain(call: Call, given: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    """A norm's gain and bias are the fields of a Scale, which follows it."""
    parts = {"times": given.get("weight"), "plus": given.get("bias")}
    scale = {key: call.values.constants(part) for key, part in parts.items() if part is not None}
    return fields | {"epsilon": float(given.get("eps", 1e-5)), "scale": scale}


def _layer_norm(call: Call) -> Matches:
    given = call.options("normalized_shape", "weight", "bias", "eps")
    if call.is_unary(nn.LayerNorm, F.layer_norm) and len(shape := given["normalized_shape"]) == 1:
        yield _with_gain(call, given, in_its_form(call.values.along(call.input, -1, shape[0])))


def _group_norm(call: Call) -> Matches:
    given = call.options("num_groups", "weight", "bias", "eps")
    is_instance_norm = call.is_to(*_INSTANCE_NORMS) and not given["track_running_stats"]
    if call.is_unary(nn.GroupNorm, F.group_norm) or is_instance_norm:
        view = call.values.channels_first(call.input)
        groups = int(given.get("num_groups", view.stored[0]))
        yield _with_gain(call, given, in_its_form(view, groups=groups))


def _layer_norm_form(graph: "Graph", op: ops.LayerNorm, input: str) -> str:
    first, _, *pixels = range(rank := len(graph.shape))
    last = graph.node("Transpose", input, perm=(first, *pixels, 1))
    gains = np.ones(graph.shape[1], np.float32)
    normed = graph.node("LayerNormalization", last, gains, 0 * gains, epsilon=op.epsilon)
    return graph.node("Transpose", normed, perm=(first, rank - 1, *range(1, rank - 1)))


def _group_norm_form(graph: "Graph", op: ops.GroupNorm, input: str) -> str:
    groups = graph.node("Reshape", input, integers([0, op.groups, -1]))
    gains = np.ones(op.groups, np.float32)
    normed = graph.node("InstanceNormalization", groups, gains, 0 * gains, epsilon=op.epsilon)
    return reshaped(graph, op, normed)


def _softmax(*targets: Any) -> Matcher:
    def match(call: Call) -> Matches:
        if call.is_unary(*targets) and isinstance(call.input, Shaped):
            dim = call.options("dim").get("dim")
            if dim is not None or call.input.ndim in (2, 4):  # for which PyTorch then takes 1
                yield in_its_form(call.values.along(call.input, 1 if dim is None else dim))

    return match


def _reduced(over: set[str], *targets: Any) -> Matcher:
    def match(call: Call) -> Matches:
        view, names, form = reduction(call, *targets)
        if names == over:
            yield {"input": view, "form": form}

    return match


def _reduced_form(kind: str, *axes: int) -> Form:
    return lambda graph, op, input: graph.node(kind, input, integers(axes))


_SOFTMAXES = (nn.Softmax, nn.Softmax2d, F.softmax, torch.softmax, "softmax")
_LOG_SOFTMAXES = (nn.LogSoftmax, F.log_softmax, torch.log_softmax, "log_softmax")

NORMS: dict[type[Op], Entry] = {
    ops.LayerNorm: Entry(_layer_norm, _layer_norm_form),
    ops.GroupNorm: Entry(_group_norm, _group_norm_form),
    ops.Softmax: Entry(_softmax(*_SOFTMAXES), node("Softmax", axis=1)),
    ops.LogSoftmax: Entry(_softmax(*_LOG_SOFTMAXES), node("LogSoftmax", axis=1)),
    ops.ChannelMean: Entry(_reduced({"c"}, torch.mean, "mean"), _reduced_form("ReduceMean", 1)),
    ops.ChannelMax: Entry(_reduced({"c"}, torch.amax, "amax"), _reduced_form("ReduceMax", 1)),
    ops.Magnitude: Entry(_reduced({"h", "w"}, torch.norm, "norm"), _reduced_form("ReduceL2", 2, 3)),
}
