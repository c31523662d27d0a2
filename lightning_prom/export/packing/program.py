"""From a network to the program in its packed file."""

from typing import Any, NamedTuple

from torch import fx, nn

from lightning_prom.errors import PROMError
from lightning_prom.export.checking import trial_of
from lightning_prom.export.lowering.fusion import Fuser
from lightning_prom.export.lowering.tracing import fields_of, trace
from lightning_prom.export.lowering.views import Foreign, Unsupported
from lightning_prom.export.snapshot import snapshot
from lightning_prom.models.description import Description
from lightning_prom.runtime.outputs import Tree, leaves
from lightning_prom.runtime.steps import IMAGE, Steps, write_steps

_ODD_OUTPUT = (
    "it returns something other than computed tensors, alone or in lists and dicts with names, "
    "such as None, a constant or its own input"
)


class Lowered(NamedTuple):
    program: dict[str, Any] | None = None
    classes: int | None = None  # the channels of its output, if one axis counts the classes
    missing: str | None = None  # why there is no program, in words that follow "because"


def program_of(model: nn.Module, description: Description) -> Lowered:
    """There is none unless the kernels do all the computing, from an input to the results."""
    try:
        network = snapshot(model)
    except Exception:  # one that cannot be copied can still be saved, and deepcopy raises anything
        return Lowered(missing="copy.deepcopy cannot copy it")
    shape = description.input_size
    if shape is None and (trial := trial_of(model, description)):
        shape = trial.shape
    traced = trace(network, skips=["contiguous"])
    fused = Fuser(traced, shape, for_file=True)
    for node, part in fused.parts.items():
        if part is None and not fields_of(node):
            return Lowered(missing=traced.missing(node))
    try:
        output = _tree_of(traced.graph.find_nodes(op="output")[0].args[0], fused)
    except Unsupported:
        return Lowered(missing=_ODD_OUTPUT)
    rank = getattr(fused.values.known(Foreign(IMAGE)), "ndim", 4)
    steps = Steps(fused.ops, output, input_axes=rank - 2)
    if IMAGE in steps.sources:
        return Lowered(missing=_ODD_OUTPUT)
    try:
        if shape:
            steps.shapes(shape)
    except PROMError as error:  # as when a reshape was taken for a flatten, and changes the batch
        return Lowered(
            missing=f"the engine cannot follow its shapes for an input of {shape}: {error}"
        )
    outputs = [*leaves(output)]
    classes = fused.values.shapes.get(outputs[0]) if len(outputs) == 1 else None
    return Lowered(write_steps(steps), classes[0] if classes else None)


def _tree_of(result: Any, fused: Fuser) -> Tree:
    """What the network returns, with a value for each tensor."""
    if isinstance(result, fx.Node):
        result = fields_of(result) or fused.results[result]
    if isinstance(result, list | tuple) and result:
        return [_tree_of(part, fused) for part in result]
    if isinstance(result, dict) and result and all(isinstance(key, str) for key in result):
        return {key: _tree_of(part, fused) for key, part in result.items()}
    return fused.values.as_in_pytorch(result)
