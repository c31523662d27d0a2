"""The calls that an operator takes in after its own. Each matcher also gets the result's form."""

import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import fx, nn

from lightning_prom.export.lowering.lengths import reshape_by
from lightning_prom.export.lowering.nodes import ARITHMETIC, Call
from lightning_prom.export.lowering.views import View
from lightning_prom.layers import PReLU
from lightning_prom.runtime.op_types import tensor_name

Matches = Iterator[dict[str, Any]]

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.SyncBatchNorm)


def _norm(call: Call, form: View) -> Matches:
    norm = call.module
    is_norm = call.is_to(*BATCH_NORMS) and form.has_channels_along(1)
    if is_norm and norm.running_var is not None and not norm.training:  # or it goes by the batch
        yield {"norm": call.path, "epsilon": float(norm.eps)}


def _residual(call: Call, form: View) -> Matches:
    if call.is_to(*ARITHMETIC["add"]) and not call.kwargs:
        match [argument for argument in call.args if not isinstance(argument, fx.Node)]:
            case [View() as other] if (other.axes, other.shape) == (form.axes, form.shape):
                yield {"other": call.values.in_place(other)}


def bounds_of(call: Call) -> tuple[float, float] | None:
    """Those of a clamp between two numbers."""
    if call.is_unary(nn.Hardtanh, F.hardtanh):
        given = call.options("min_val", "max_val")
        bounds = given.get("min_val", -1), given.get("max_val", 1)
    elif call.is_unary(torch.clamp, torch.clip, "clamp", "clip"):
        given = call.options("min", "max")
        ends = (given.get("min"), -math.inf), (given.get("max"), math.inf)
        bounds = tuple(otherwise if end is None else end for end, otherwise in ends)  # type: ignore[assignment]
    else:
        return None
    are_numbers = all(isinstance(bound, int | float) for bound in bounds)
    return (float(bounds[0]), float(bounds[1])) if are_numbers else None


def _rectifier(call: Call, form: View) -> Matches:
    if call.is_to(PReLU, nn.PReLU):
        if call.module.weight.numel() == 1 or form.has_channels_along(1):
            yield {"slope": tensor_name(call.path, "weight")}
    elif call.is_unary(nn.LeakyReLU, F.leaky_relu):
        yield {"slope": float(call.options("negative_slope").get("negative_slope", 0.01))}
    elif call.is_to(nn.ReLU, F.relu, torch.relu, torch.relu_, "relu"):
        yield {"slope": 0.0}
    elif call.is_to(nn.ReLU6, F.relu6):
        yield {"slope": 0.0, "ceiling": 6.0}
    elif call.is_to(torch.abs, "abs"):
        yield {"slope": -1.0}
    elif (bounds := bounds_of(call)) and bounds[0] == 0 <= bounds[1]:
        yield {"slope": 0.0, "ceiling": bounds[1]}


def flattened_axes(call: Call) -> tuple[int, int] | None:
    if not call.is_unary(nn.Flatten, torch.flatten, "flatten"):
        return None
    given = call.options("start_dim", "end_dim")
    return given.get("start_dim", 0), given.get("end_dim", -1)


def _flatten(call: Call, form: View) -> Matches:
    args = call.node.args
    is_view = call.is_to(reshape_by) and args[1] == [[(args[0], 0)], [-1]]
    if (is_view or flattened_axes(call) == (1, -1)) and form.order in ("n", "nc"):
        yield {"flatten": True, "form": View.plain(0, form.stored[:1], rank=2)}


# What an operator with each key can take in, in the order in which its kernel applies them
FOLLOWERS = {"norm": _norm, "add": _residual, "slope": _rectifier, "flatten": _flatten}
