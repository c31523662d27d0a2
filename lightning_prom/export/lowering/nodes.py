"""Questions about a node of a traced graph."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.fx import Node
from torch.fx.node import map_aggregate

from lightning_prom.export.lowering.views import Foreign, Length, Shaped
from lightning_prom.layers import PReLU

if TYPE_CHECKING:
    from lightning_prom.export.lowering.values import Values

ARITHMETIC = {
    "add": (operator.add, torch.add, "add"),
    "sub": (operator.sub, torch.sub, "sub"),
    "mul": (operator.mul, torch.mul, "mul"),
    "div": (operator.truediv, torch.div, "div"),
}
CONCATENATIONS = (torch.cat, torch.concat, torch.concatenate)


def calls(node: Any, *targets: Any) -> bool:
    """Whether a node calls one of these functions, or of the methods with these names.

    A method's name also stands for its form that works in place.
    """
    if not isinstance(node, Node) or node.op not in ("call_function", "call_method"):
        return False
    return (
        node.target.removesuffix("_") if isinstance(node.target, str) else node.target
    ) in targets


def argument(node: Node, position: int, keyword: str = "", default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(keyword, default)


def name_of(node: Node) -> str:
    """Of the function or the method that it calls."""
    return getattr(node.target, "__name__", str(node.target))


def works_in_place(node: Node, module: nn.Module | None) -> bool:
    if module is not None:  # a PReLU keeps the attributes of the ReLU that it was
        return bool(vars(module).get("inplace")) and not isinstance(module, PReLU)
    name = name_of(node)
    has_mark = name.endswith("_") and not name.endswith("__") and name not in ("and_", "or_")
    return node.op in ("call_function", "call_method") and (
        has_mark or bool(node.kwargs.get("inplace"))
    )


def leaves_of(arguments: Any) -> list[Any]:
    found: list[Any] = []
    map_aggregate(arguments, found.append)
    return found


@dataclass(frozen=True)
class Call:
    """A node, as an operator's matcher sees it.

    In its arguments a tensor is Shaped, Foreign or a constant, and a size is a number.
    """

    node: Node
    module: Any  # the one that it calls, or None
    path: str  # where the state dict has that module's tensors
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    values: "Values"
    is_for_file: bool

    @property
    def name(self) -> str:
        return name_of(self.node)

    @property
    def input(self) -> Any:
        return self.args[0]

    @property
    def is_in_place(self) -> bool:
        return works_in_place(self.node, self.module)

    @property
    def is_pytorchs(self) -> bool:
        """Whether it is to a tensor's method, an operator, or torch's function of that name."""
        own: Callable[..., Any] | None = getattr(torch, self.name, None)
        return self.node.op == "call_method" or self.node.target in (own, operator.getitem)

    def is_to(self, *targets: Any) -> bool:
        """Each is a module's very class, a function, or the name of a method."""
        return type(self.module) in targets or calls(self.node, *targets)

    def is_unary(self, *targets: Any) -> bool:
        """Whether it is to one of these, with options that are all constants."""
        options = leaves_of((self.args[1:], self.kwargs))
        are_constants = not any(isinstance(option, Shaped | Foreign | Length) for option in options)
        return self.is_to(*targets) and are_constants

    def options(self, *names: str) -> dict[str, Any]:
        """The module's attributes, or the arguments after the first, which have these names."""
        if self.module is not None:
            return vars(self.module) | self.module._parameters
        return dict(zip(names, self.args[1:], strict=False)) | self.kwargs
