"""Rewrites calls into plainer ones that compute the same, in PyTorch too."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import fx, nn

from lightning_prom.export.lowering.nodes import ARITHMETIC, argument, calls, works_in_place


def simplify(graph: fx.Graph, modules: Mapping[fx.Node, nn.Module]) -> None:
    places = {node: place for place, node in enumerate(graph.nodes)}
    for node in graph.nodes:
        changed = node.args[0] if node.args else None
        if isinstance(changed, fx.Node) and works_in_place(node, modules.get(node)):
            # It returns the tensor that it changed, so later calls may as well read its result.
            for user in [user for user in changed.users if places[user] > places[node]]:
                user.replace_input_with(changed, node)
        elif calls(node, "expand_as") and all(_broadcasts(user, node) for user in node.users):
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
        elif calls(node, torch.max, "max") and type(argument(node, 1, "dim")) is int:
            _drop_indices(node)
        elif calls(node, F.pad) and all(
            _hides_padding(u, modules.get(u), node) for u in node.users
        ):
            node.args, node.kwargs = node.args[:2], {"mode": "replicate"}
        elif calls(node, torch.addcmul) and len(node.args) == 3 and not node.kwargs:
            with graph.inserting_before(node):
                product = graph.call_function(operator.mul, node.args[1:])
            places[product], product.meta = places[node], node.meta
            node.target, node.args = operator.add, (node.args[0], product)


def _broadcasts(user: fx.Node, expanded: fx.Node) -> bool:
    """Whether it is arithmetic with the very tensor that gave the other its shape."""
    is_arithmetic = any(calls(user, *targets) for targets in ARITHMETIC.values())
    return is_arithmetic and expanded.args[1] in user.args and not works_in_place(user, None)


def _hides_padding(user: fx.Node, pool: nn.Module | None, pad: fx.Node) -> bool:
    """Whether it is a max pool to which repeating the edge is the same as padding with −∞."""
    ends = argument(pad, 1)
    if (
        argument(pad, 3, "value") != -math.inf
        or len(pad.all_input_nodes) > 1
        or len(ends or ()) != 4
    ):
        return False
    size: Any
    padding: Any
    if type(pool) is nn.MaxPool2d and pool.dilation == 1 and not pool.ceil_mode:
        size, padding = pool.kernel_size, pool.padding
    elif calls(user, F.max_pool2d) and not (user.kwargs.get("ceil_mode") or user.args[3:]):
        size, padding = argument(user, 1, "kernel_size"), user.kwargs.get("padding", 0)
    else:
        return False
    is_dense = user.kwargs.get("dilation", 1) == 1 and len(user.all_input_nodes) == 1
    return bool(is_dense and 0 <= min(ends) <= max(ends) < np.min(size) and not np.any(padding))


def _drop_indices(node: fx.Node) -> None:
    """A maximum whose places nobody reads is an amax."""
    used = [user for user in node.users if user.users or user.op == "output"]
    if all(calls(u, operator.getitem, getattr) and u.args[1] in (0, "values") for u in used):
        node.op, node.target = "call_function", torch.amax
        for user in [*node.users]:
            if calls(user, operator.getitem, getattr):
                user.replace_all_uses_with(node)
                node.graph.erase_node(user)
