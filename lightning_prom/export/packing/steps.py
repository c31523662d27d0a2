"""From a network to the program in its packed file. runtime/steps.py reads it back."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

from torch import nn

from lightning_prom.export.engine.fusion import Chain
from lightning_prom.export.engine.lowering import Plan, plan
from lightning_prom.export.engine.nodes import calls
from lightning_prom.export.packing.moves import fields_of, move_of, tree_of
from lightning_prom.export.snapshot import snapshot
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.operations import (
    Add,
    Average,
    Concatenate,
    Convolution,
    Curve,
    Gate,
    Operation,
    Resize,
)
from lightning_prom.runtime.outputs import leaves
from lightning_prom.runtime.steps import IMAGE, Step, tensor_name

_DEFAULTS = {
    "groups": 1,
    "stride": [1, 1],
    "dilation": [1, 1],
    "padding": [0, 0, 0, 0],
    "slope": 1,
    "ceiling": math.inf,
    "flatten": False,
    "float": False,
    "gaps": [0, 0],
    "factor": [1, 1],
    "extra": [0, 0],
}


def program_of(model: nn.Module) -> dict[str, Any] | None:
    """None unless the kernels do all the computing, from an image to the results."""
    try:
        network = snapshot(model)
    except Exception:  # one that cannot be copied can still be saved, and deepcopy raises anything
        return None
    planned = plan(network)
    image, *parts, _ = planned.parts
    values: dict[Any, int] = {image: IMAGE}
    steps: list[Step] = []
    computed = {IMAGE}  # the kernels cannot take up a value that has been moved
    for part in parts:
        if isinstance(part, Chain):
            for operation in part.operations:
                if not computed.issuperset(map(values.get, operation.operands)):
                    return None
                steps.append(_step(operation, part, planned, values))
                values[operation.result] = len(steps)
                computed.add(len(steps))
        elif calls(part, "contiguous") and part.args[0] in values:
            values[part] = values[part.args[0]]
        elif move := move_of(part, planned.called.get(part), values):
            steps.append(move)
            values[part] = len(steps)
        elif fields_of(part) is None:
            return None
    output = tree_of(planned.result, values)
    if {*leaves(output)} & {None, IMAGE}:
        return None
    return {"steps": [*itertools.starmap(_brief, enumerate(steps))], "output": output}


def _brief(before: int, step: Step) -> Step:
    implied = _DEFAULTS | {"input": before}
    return {key: value for key, value in step.items() if (key, value) not in implied.items()}


def _step(operation: Operation, chain: Chain, planned: Plan, values: dict[Hashable, int]) -> Step:
    source = values[operation.source]
    if isinstance(operation, Average):
        return {"op": "average", "input": source, "flatten": operation.flat}
    if isinstance(operation, Curve):
        return {"op": operation.function, "input": source, "flatten": operation.flat}
    if isinstance(operation, Gate):
        return {"op": "gate", "input": source, "by": values[operation.residual]}
    if isinstance(operation, Add | Concatenate):
        kind = type(operation).__name__.lower()
        return {"op": kind, "input": source, "with": values[operation.residual]}
    if isinstance(operation, Resize):
        factor, extra = map(list, zip(operation.height, operation.width, strict=True))
        like = {} if operation.residual is None else {"like": values[operation.residual]}
        return {"op": operation.mode, "input": source, "factor": factor, "extra": extra, **like}
    if not isinstance(operation, Convolution):
        size = [int(operation.rows.size), int(operation.columns.size)]
        return {"op": "max_pool", "input": source, "size": size, **_sliding(operation)}

    modules = [planned.called[node] for node in chain.nodes if node in planned.called]
    step: Step = {"op": "identity", "input": source, "channels": operation.outputs}
    if operation.origin != "identity":
        is_transposed = operation.origin == "transposed"
        step = {
            "op": "conv_transpose" if is_transposed else "linear" if operation.flat else "conv",
            "input": source,
            "layer": planned.paths[modules[0]],
            "float": operation.is_float and not is_transposed,
            "groups": operation.groups,
            **_sliding(operation),
        }
    if operation.residual is not None:
        step["add"] = values[operation.residual]
    for module in modules:
        if isinstance(module, nn.BatchNorm2d | nn.SyncBatchNorm):
            step |= {"norm": planned.paths[module], "epsilon": float(module.eps)}
        elif isinstance(module, nn.PReLU):
            step["slope"] = tensor_name(planned.paths[module], "weight")
    return {**step, "slope": step.get("slope", operation.slope), "ceiling": operation.ceiling}


def _sliding(operation: Operation) -> Step:
    rows, columns = operation.rows, operation.columns
    padding = [int(end) for end in (rows.before, rows.after, columns.before, columns.after)]
    return {
        "stride": [int(rows.stride), int(columns.stride)],
        "dilation": [int(rows.dilation), int(columns.dilation)],
        "gaps": [int(rows.gaps), int(columns.gaps)],
        "padding": "same" if rows.before == SAME else padding,
    }
