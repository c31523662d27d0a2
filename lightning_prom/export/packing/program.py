"""From a network to the program in its packed file."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

from torch import fx, nn

from lightning_prom.export.lowering.fusion import Fuser
from lightning_prom.export.lowering.tracing import trace
from lightning_prom.export.snapshot import snapshot
from lightning_prom.runtime.outputs import Tree, leaves
from lightning_prom.runtime.steps import IMAGE, Steps, write_steps


def program_of(model: nn.Module) -> tuple[dict[str, Any] | None, int | None]:
    """The program, and the channels of its output if one axis counts the classes.

    There is none unless the kernels do all the computing, from an image to the results.
    """
    try:
        network = snapshot(model)
    except Exception:  # one that cannot be copied can still be saved, and deepcopy raises anything
        return None, None
    traced = trace(network, skips=["contiguous"])
    fused = Fuser(traced, with_layouts=True)
    steps = Steps(
        fused.ops, _tree_of(traced.graph.find_nodes(op="output")[0].args[0], fused.values)
    )
    outputs = [*leaves(steps.output)]
    is_whole = all(part is not None or _fields_of(node) for node, part in fused.parts.items())
    if not is_whole or None in outputs or IMAGE in steps.sources:
        return None, None
    if any(value in steps.layouts for op in steps.operations.values() for value in op.operands):
        return None, None  # the kernels cannot take up a value that has been rearranged
    shape = fused.shapes.get(outputs[0]) if len(outputs) == 1 else None
    return write_steps(steps), shape[0] if shape else None


def _fields_of(node: Any) -> dict[str, Any] | None:
    """What a node holds, if it builds a named tuple or a dataclass."""
    kind: Any = node.target if isinstance(node, fx.Node) else None
    if not isinstance(kind, type) or not (hasattr(kind, "_fields") or is_dataclass(kind)):
        return None
    return dict(zip(getattr(kind, "_fields", ()), node.args, strict=False)) | dict(node.kwargs)


def _tree_of(result: Any, values: Mapping[fx.Node, int]) -> Tree:
    """What the network returns, with None for all that is not a node's value."""
    if result and isinstance(result, list | tuple):
        return [_tree_of(part, values) for part in result]
    if parts := result if isinstance(result, dict) else _fields_of(result):
        are_names = all(isinstance(key, str) for key in parts)
        return {key: _tree_of(part, values) for key, part in parts.items()} if are_names else None
    return values[result] if isinstance(result, fx.Node) else None
