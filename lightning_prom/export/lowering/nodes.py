"""Questions about a node of a traced graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch.fx import Node

from lightning_prom.runtime.op_types import Kernel, Shape


def calls(node: Any, *targets: Any) -> bool:
    """Whether a node calls one of these functions, or of the methods with these names."""
    is_call = isinstance(node, Node) and node.op in ("call_function", "call_method")
    return is_call and node.target in targets


def argument(node: Node, position: int, keyword: str = "", default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(keyword, default)


@dataclass(frozen=True)
class Call:
    """A node, as an operator's matcher sees it."""

    node: Node
    module: Any  # the one that it calls, or None
    path: str  # where the state dict has that module's tensors
    value: Callable[[Any], int | None]  # the number of an argument, if that is a node
    shape: Callable[[Any], Shape | None]  # and its shape, if a kernel can read it
    emit: Callable[[Kernel], int]  # adds an operator that the matched one needs, for its value

    def is_to(self, *targets: Any) -> bool:
        """Each is a module's very class, a function, or the name of a method."""
        return type(self.module) in targets or calls(self.node, *targets)

    def is_unary(self, *targets: Any) -> bool:
        """Whether it is to one of these, with options that are all constants."""
        return self.is_to(*targets) and self.node.all_input_nodes == [*self.node.args[:1]]

    def options(self, *names: str) -> dict[str, Any]:
        """The module's attributes, or the arguments after the first, which have these names."""
        if self.module is not None:
            return vars(self.module)
        return dict(zip(names, self.node.args[1:], strict=False)) | dict(self.node.kwargs)
