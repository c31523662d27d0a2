"""From a network to the program in its packed file. runtime/steps.py reads it back."""

import math
from collections.abc import Hashable
from typing import Any

from torch import nn

from lightning_prom.export.engine.fusion import Chain
from lightning_prom.export.engine.lowering import Plan, plan
from lightning_prom.export.snapshot import snapshot
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.operations import Average, Convolution, Curve, Gate, Operation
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
}


def program_of(model: nn.Module) -> tuple[dict[str, Any] | None, int | None]:
    """The program, and the channels of its result.

    Both are None unless the kernels can take the network from an image to one result on their own.
    """
    try:
        network = snapshot(model)
    except Exception:  # one that cannot be copied can still be saved, and deepcopy raises anything
        return None, None
    planned = plan(network)
    image, *chains, _ = planned.parts
    if not all(isinstance(chain, Chain) for chain in chains):
        return None, None
    values: dict[Any, int] = {image: IMAGE}
    steps, channels = [], [0]
    for number, chain in enumerate(planned.chains, 1):
        operation, step = chain.operation, _step(chain, planned, values)
        implied = _DEFAULTS | {"input": number - 1}
        steps.append({k: v for k, v in step.items() if k not in implied or v != implied[k]})
        values[operation.result] = number
        before = channels[step["input"]]
        channels.append(operation.outputs if isinstance(operation, Convolution) else before)
    results = (n for value, n in values.items() if n != IMAGE and value is planned.result)
    output = next(results, None)
    if output is None:
        return None, None
    return {"steps": steps, "output": output}, channels[output]


def _step(chain: Chain, planned: Plan, values: dict[Hashable, int]) -> Step:
    operation = chain.operation
    source = values[operation.source]
    if isinstance(operation, Average):
        return {"op": "average", "input": source, "flatten": operation.flat}
    if isinstance(operation, Curve):
        return {"op": operation.function, "input": source, "flatten": operation.flat}
    if isinstance(operation, Gate):
        return {"op": "gate", "input": source, "by": values[operation.residual]}
    if not isinstance(operation, Convolution):
        size = [int(operation.rows.size), int(operation.columns.size)]
        return {"op": "max_pool", "input": source, "size": size, **_sliding(operation)}

    layer, *followers = (planned.called[node] for node in chain.nodes if node in planned.called)
    step = {
        "op": "linear" if operation.flat else "conv",
        "input": source,
        "layer": planned.paths[layer],
        "float": operation.is_float,
        "groups": operation.groups,
        **_sliding(operation),
    }
    if operation.residual is not None:
        step["add"] = values[operation.residual]
    for module in followers:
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
        "padding": "same" if rows.before == SAME else padding,
    }
