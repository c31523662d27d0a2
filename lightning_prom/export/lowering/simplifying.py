"""Rewrites calls into plainer ones that compute the same, in PyTorch too."""

import operator
from collections.abc import Mapping

import torch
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
        elif calls(node, torch.addcmul) and len(node.args) == 3 and not node.kwargs:
            with graph.inserting_before(node):
                product = graph.call_function(operator.mul, node.args[1:])
            places[product], product.meta = places[node], node.meta
            node.target, node.args = operator.add, (node.args[0], product)


def _broadcasts(user: fx.Node, expanded: fx.Node) -> bool:
    """Whether it is arithmetic with the very tensor that gave the other its shape."""
    is_arithmetic = any(calls(user, *targets) for targets in ARITHMETIC.values())
    return is_arithmetic and expanded.args[1] in user.args and not works_in_place(user, None)


def _drop_indices(node: fx.Node) -> None:
    """A maximum whose places nobody reads is an amax."""
    used = [user for user in node.users if user.users or user.op == "output"]
    if all(calls(u, operator.getitem, getattr) and u.args[1] in (0, "values") for u in used):
        node.op, node.target = "call_function", torch.amax
        for user in [*node.users]:
            if calls(user, operator.getitem, getattr):
                user.replace_all_uses_with(node)
                node.graph.erase_node(user)
