"""The steps of a program that only move values, as the end of a detection head does."""

from collections.abc import Hashable, Mapping
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import fx, nn

from lightning_prom.export.engine.lengths import reshape_by
from lightning_prom.export.engine.nodes import CONCATENATIONS, argument, calls
from lightning_prom.runtime.outputs import Tree
from lightning_prom.runtime.steps import IMAGE, Step


def move_of(node: fx.Node, module: nn.Module | None, values: Mapping[Hashable, int]) -> Step | None:
    """None if the node does anything else."""
    if not node.args or not all(source in values for source in node.all_input_nodes):
        return None
    first: Any = node.args[0]
    if calls(node, *CONCATENATIONS) and isinstance(first, list | tuple):
        axes = [argument(node, 1, "dim", node.kwargs.get("axis", 0))]
        step: Step = {"op": "join", "inputs": [values[part] for part in first], "axes": axes}
    elif calls(node, reshape_by):
        sizes: Any = node.args[1]
        factors = [[f if type(f) is int else [values[f[0]], f[1]] for f in size] for size in sizes]
        step = {"op": "reshape", "inputs": [values[first]], "sizes": factors}
    elif found := _axes(node, module):
        step = {"op": found[0], "inputs": [values[first]], "axes": list(found[1])}
    else:
        return None
    are_fixed = all(type(axis) is int for axis in step.get("axes", ()))
    return step if are_fixed and IMAGE not in step["inputs"] else None


def _axes(node: fx.Node, module: nn.Module | None) -> tuple[str, Any] | None:
    if type(module) is nn.Flatten:
        return "flatten", (module.start_dim, module.end_dim)
    if calls(node, "flatten", torch.flatten):
        return "flatten", (argument(node, 1, "start_dim", 0), argument(node, 2, "end_dim", -1))
    if calls(node, "transpose", torch.transpose):
        return "swap", (argument(node, 1, "dim0"), argument(node, 2, "dim1"))
    if calls(node, "permute", torch.permute):
        axes = argument(node, 1, "dims")
        return "permute", axes if isinstance(axes, list | tuple) else node.args[1:]
    return None


def fields_of(node: Any) -> dict[str, Any] | None:
    """What a node holds, if it builds a named tuple or a dataclass."""
    kind: Any = node.target if isinstance(node, fx.Node) else None
    if not isinstance(kind, type) or not (hasattr(kind, "_fields") or is_dataclass(kind)):
        return None
    return dict(zip(getattr(kind, "_fields", ()), node.args, strict=False)) | dict(node.kwargs)


def tree_of(result: Any, values: Mapping[Hashable, int]) -> Tree:
    """What the network returns, with None for all that no step makes."""
    if result and isinstance(result, list | tuple):
        return [tree_of(part, values) for part in result]
    if parts := result if isinstance(result, dict) else fields_of(result):
        are_names = all(isinstance(key, str) for key in parts)
        return {key: tree_of(part, values) for key, part in parts.items()} if are_names else None
    return values.get(result) if isinstance(result, fx.Node) else None
