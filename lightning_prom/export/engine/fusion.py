"""Finds, in a traced graph, the chains of nodes that one kernel can run.

A chain's nodes are neighbours in the graph, and each is the only user of the one before. So
nothing is reordered, and operations that work in place keep their meaning.
"""

import itertools
import math
import operator
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Node
from torch.nn.modules.utils import _pair

from lightning_prom.export.engine import operations
from lightning_prom.layers import PReLU
from lightning_prom.runtime.operations import Average, Convolution, Curve, Gate, Operation, Window

_NORMS = (nn.BatchNorm2d, nn.SyncBatchNorm)
_CURVES: dict[Any, str] = {  # by a module's class, a function, or a method's name
    **dict.fromkeys((nn.Hardsigmoid, F.hardsigmoid), "hardsigmoid"),
    **dict.fromkeys((nn.Hardswish, F.hardswish), "hardswish"),
    **dict.fromkeys((nn.Sigmoid, torch.sigmoid, "sigmoid"), "sigmoid"),
    **dict.fromkeys((nn.SiLU, F.silu), "silu"),
}


class Axis(NamedTuple):
    """The length (n + shift) // divisor, where n is some length that is only known at run time."""

    shift: int = 0
    divisor: int = 1

    def after(self, window: Window) -> "Axis":
        gained = window.padding - window.span + window.stride
        return Axis(self.shift + gained * self.divisor, self.divisor * window.stride)


class Layout(NamedTuple):
    """A value's shape, relative to that of `origin`. Equal layouts are equal at any image size."""

    origin: Hashable
    channels: int | None = None
    rows: Axis = Axis()
    columns: Axis = Axis()
    flat: bool = False

    @property
    def is_one_pixel(self) -> bool:
        return isinstance(self.origin, Average) and self.rows == self.columns == Axis()


class Chain(NamedTuple):
    operation: Operation
    nodes: list[Node]


class Fuser:
    """Takes the nodes in order. `modules` has the module of each call that may be fused."""

    def __init__(self, modules: dict[Node, nn.Module]) -> None:
        self.modules = modules
        self.layouts: dict[Hashable, Layout] = {}  # of the values that kernels make

    def chain_from(self, node: Node, name: str) -> Chain | None:
        operation = self._start(node, name)
        if operation is None:
            return None
        layout = self._layout(operation)
        nodes = [node]
        # In the order in which the kernels apply them.
        for absorb in (self._norm, self._residual, self._activation, self._flatten):
            last = nodes[-1]
            if list(last.users) == [last.next] and absorb(operation, last.next, layout):
                nodes.append(last.next)
        operation.result = nodes[-1]
        self.layouts[operation.result] = layout._replace(flat=operation.flat)
        return Chain(operation, nodes)

    def _start(self, node: Node, name: str) -> Operation | None:
        if not node.args or not isinstance(source := node.args[0], Node):
            return None
        module: Any = self.modules.get(node)
        known = self.layouts.get(source)
        if operations.has_kernel(module):
            # A linear layer's input may have any rank, unless a kernel made it.
            is_linear = isinstance(module, nn.Linear)
            if (known and known.flat) if is_linear else module.padding_mode == "zeros":
                return operations.convolution(name, module, source, node)
        elif known and (function := self._curve(node)):
            return Curve(name=name, source=source, result=node, flat=known.flat, function=function)
        elif _calls(node, operator.mul, torch.mul):
            return self._gate(node, name)
        elif known and not known.flat:  # pooling alone is not worth a trip out of PyTorch
            if type(module) is nn.MaxPool2d:
                return operations.max_pool(name, module, source, node)
            if self._is_global_average(node):
                return Average(name=name, source=source, result=node)
            if _is_mean_of_pixels(node):
                flat = not _argument(node, 2, "keepdim", False)
                return Average(name=name, source=source, result=node, flat=flat)
        return None

    def _curve(self, node: Node) -> str | None:
        """It may work in place, so nothing else may read its input."""
        [source, *others] = node.all_input_nodes
        if others or len(source.users) > 1:
            return None
        if node in self.modules:
            return _CURVES.get(type(self.modules[node]))
        return _CURVES[node.target] if _calls(node, *_CURVES) else None

    def _gate(self, node: Node, name: str) -> Gate | None:
        if node.kwargs or len(node.all_input_nodes) != 2:
            return None
        for source, factors in itertools.permutations(node.all_input_nodes):
            ours, theirs = self.layouts.get(source), self.layouts.get(factors)
            if not (ours and theirs) or ours.flat or theirs.flat:
                return None
            if theirs.is_one_pixel and theirs.channels == ours.channels:
                return Gate(name=name, source=source, result=node, residual=factors)
        return None

    def _is_global_average(self, node: Node) -> bool:
        module = self.modules.get(node)
        if type(module) is nn.AdaptiveAvgPool2d:
            return _pair(module.output_size) == (1, 1)
        return _calls(node, F.adaptive_avg_pool2d) and _argument(node, 1) in (1, (1, 1), [1, 1])

    def _layout(self, operation: Operation) -> Layout:
        source = self.layouts.get(operation.source, Layout(operation.source))
        if isinstance(operation, Average):
            return Layout(operation, source.channels, flat=operation.flat)
        return Layout(
            source.origin,
            operation.outputs if isinstance(operation, Convolution) else source.channels,
            source.rows.after(operation.rows),
            source.columns.after(operation.columns),
            operation.flat,
        )

    def _norm(self, operation: Operation, node: Node, layout: Layout) -> bool:
        norm: Any = self.modules.get(node)
        if not isinstance(operation, Convolution) or type(norm) not in _NORMS:
            return False
        if norm.running_var is None or norm.training:  # it normalizes by the batch
            return False
        operations.fold(operation, norm)
        return True

    def _residual(self, operation: Operation, node: Node, layout: Layout) -> bool:
        if not isinstance(operation, Convolution) or not _calls(node, operator.add, torch.add):
            return False
        others = [other for other in node.all_input_nodes if other is not node.prev]
        # The kernels do not broadcast.
        if node.kwargs or len(others) != 1 or self.layouts.get(others[0]) != layout:
            return False
        operation.residual = others[0]
        return True

    def _activation(self, operation: Operation, node: Node, layout: Layout) -> bool:
        module: Any = self.modules.get(node)
        slope: np.ndarray | float
        ceiling = math.inf
        if type(module) in (PReLU, nn.PReLU) and module.weight.numel() in (1, layout.channels):
            slope = operations.floats(module.weight)
        elif type(module) is nn.LeakyReLU:
            slope = float(module.negative_slope)
        elif type(module) is nn.ReLU or _calls(node, F.relu, torch.relu, "relu"):
            slope = 0.0
        elif type(module) is nn.ReLU6 or _calls(node, F.relu6):
            slope, ceiling = 0.0, 6.0
        else:
            return False
        if not isinstance(operation, Convolution):
            return False
        operation.slope, operation.ceiling = slope, ceiling
        return True

    def _flatten(self, operation: Operation, node: Node, layout: Layout) -> bool:
        module = self.modules.get(node)
        if type(module) is nn.Flatten:
            dims = module.start_dim, module.end_dim
        elif _calls(node, torch.flatten, "flatten"):
            dims = _argument(node, 1, "start_dim", 0), _argument(node, 2, "end_dim", -1)
        else:
            return False
        if not isinstance(operation, Average | Curve) or dims != (1, -1):
            return False
        if not layout.is_one_pixel:
            return False
        operation.flat = True
        return True


def _calls(node: Node, *targets: Any) -> bool:
    """Whether a node calls one of these functions, or of the methods with these names."""
    return node.op in ("call_function", "call_method") and node.target in targets


def _is_mean_of_pixels(node: Node) -> bool:
    if not _calls(node, torch.mean, "mean") or node.kwargs.keys() - {"dim", "keepdim"}:
        return False
    axes = _argument(node, 1, "dim")
    is_plain = isinstance(axes, list | tuple) and len(node.all_input_nodes) == 1
    return is_plain and sorted(axis % 4 for axis in axes) == [2, 3]


def _argument(node: Node, position: int, keyword: str = "", default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(keyword, default)
