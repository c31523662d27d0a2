"""Questions about a node of a traced graph."""

from typing import Any

import torch
from torch.fx import Node

CONCATENATIONS = (torch.cat, torch.concat, torch.concatenate)


def calls(node: Any, *targets: Any) -> bool:
    """Whether a node calls one of these functions, or of the methods with these names."""
    is_call = isinstance(node, Node) and node.op in ("call_function", "call_method")
    return is_call and node.target in targets


def argument(node: Node, position: int, keyword: str = "", default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(keyword, default)
