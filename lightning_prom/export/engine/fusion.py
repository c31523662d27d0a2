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
from lightning_prom.export.engine.layouts import Layout, layout_after
from lightning_prom.export.engine.lengths import reshape_by, resize_like
from lightning_prom.export.engine.nodes import CONCATENATIONS, argument, calls
from lightning_prom.layers import PReLU
from lightning_prom.runtime.operations import (
    Add,
    Average,
    Concatenate,
    Convolution,
    Curve,
    Gate,
    Operation,
    Resize,
)

_NORMS = (nn.BatchNorm2d, nn.SyncBatchNorm)
_UPSAMPLES = (nn.Upsample, nn.UpsamplingNearest2d, nn.UpsamplingBilinear2d)
_POOL_OPTIONS = ("kernel_size", "stride", "padding", "dilation", "ceil_mode", "return_indices")
_RESIZE_OPTIONS = ("size", "scale_factor", "mode", "align_corners")
_CURVES: dict[Any, str] = {  # by a module's class, a function, or a method's name
    **dict.fromkeys((nn.Hardsigmoid, F.hardsigmoid), "hardsigmoid"),
    **dict.fromkeys((nn.Hardswish, F.hardswish), "hardswish"),
    **dict.fromkeys((nn.Sigmoid, torch.sigmoid, "sigmoid"), "sigmoid"),
    **dict.fromkeys((nn.SiLU, F.silu), "silu"),
}


class Chain(NamedTuple):
    operations: list[Operation]  # several only for a concatenation of more than two maps
    nodes: list[Node]


class Fuser:
    """Takes the nodes in order. `modules` has the module of each call that may be fused."""

    def __init__(self, modules: dict[Node, nn.Module]) -> None:
        self.modules = modules
        self.layouts: dict[Hashable, Layout] = {}  # of the values that kernels make

    def chain_from(self, node: Node, name: str) -> Chain | None:
        if pairs := self._concatenation(node, name):
            return Chain(pairs, [node])
        operation, nodes = self._start(node, name), [node]
        if operation is None:
            operation, nodes = self._carrier(node, name), []
        if operation is None:
            return None
        layout = layout_after(operation, self.layouts)
        # In the order in which the kernels apply them.
        for absorb in (self._norm, self._residual, self._activation, self._flatten):
            follower = nodes[-1].next if nodes else node
            is_next = not nodes or list(nodes[-1].users) == [follower]
            if is_next and absorb(operation, follower, layout):
                nodes.append(follower)
        if not nodes:
            return None
        operation.result = nodes[-1]
        self.layouts[operation.result] = layout._replace(flat=operation.flat)
        source = operation.source
        if isinstance(operation, Convolution) and getattr(source, "op", None) == "placeholder":
            self.layouts[source] = Layout(source, operation.inputs)  # the image, now known as a map
        return Chain([operation], nodes)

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
        elif type(module) is nn.ConvTranspose2d and len(node.args) == 1 and not node.kwargs:
            return operations.transposed(name, module, source, node)
        elif known and (function := self._curve(node)):
            return Curve(name=name, source=source, result=node, flat=known.flat, function=function)
        elif calls(node, operator.mul, torch.mul):
            return self._gate(node, name)
        elif calls(node, operator.add, torch.add):
            return self._sum(node, name)
        elif known and not known.flat:  # pooling alone is not worth a trip out of PyTorch
            if type(module) in _UPSAMPLES or calls(node, F.interpolate, resize_like):
                return self._resize(node, name, source)
            if type(module) is nn.MaxPool2d:
                return operations.max_pool(name, source, node, vars(module))
            if calls(node, F.max_pool2d) and len(node.all_input_nodes) == 1:
                options = dict(zip(_POOL_OPTIONS, node.args[1:], strict=False))
                return operations.max_pool(name, source, node, options | node.kwargs)
            if self._is_global_average(node):
                return Average(name=name, source=source, result=node)
            if _is_mean_of_pixels(node):
                flat = not argument(node, 2, "keepdim", False)
                return Average(name=name, source=source, result=node, flat=flat)
        return None

    def _carrier(self, node: Node, name: str) -> Convolution | None:
        """For a norm or an activation that follows no layer. It may work in place, like a curve."""
        [source, *others] = node.all_input_nodes or [node]
        known = self.layouts.get(source)
        if others or not known or known.flat or calls(node, operator.add, torch.add):
            return None
        module = self.modules.get(node)
        is_in_place = getattr(module, "inplace", False) or argument(node, 1, "inplace")
        if is_in_place and len(source.users) > 1 and type(module) is not PReLU:
            return None
        return operations.identity(name, known.channels, source, node)

    def _sum(self, node: Node, name: str) -> Add | None:
        parts: Any = node.args
        if node.kwargs or not all(part in self.layouts for part in parts):
            return None
        ours, theirs = (self.layouts[part] for part in parts)
        if (ours.channels, ours.flat) != (theirs.channels, theirs.flat):
            return None
        return Add(name=name, source=parts[0], result=node, residual=parts[1], flat=ours.flat)

    def _concatenation(self, node: Node, name: str) -> list[Operation]:
        """Of channels. Halving the list keeps down how often each is copied."""
        parts = node.args[0] if calls(node, *CONCATENATIONS) and node.args else None
        if not isinstance(parts, list | tuple) or argument(node, 1, "dim") != 1 or len(parts) < 2:
            return []
        kinds = {self.layouts[part].flat if part in self.layouts else None for part in parts}
        if kinds not in ({True}, {False}):
            return []
        pairs: list[Operation] = []

        def joined(some: Any, result: Hashable) -> Hashable:
            if len(some) == 1:
                return some[0]
            half = len(some) // 2
            first, second = joined(some[:half], (result, 0)), joined(some[half:], (result, 1))
            pair = Concatenate(
                name=name, source=first, result=result, residual=second, flat=True in kinds
            )
            self.layouts[result] = layout_after(pair, self.layouts)
            pairs.append(pair)
            return result

        joined(parts, node)
        return pairs

    def _resize(self, node: Node, name: str, source: Node) -> Resize | None:
        rest = node.args[1:]
        if node in self.modules:
            return operations.resize(name, source, node, vars(self.modules[node]))
        if calls(node, F.interpolate):
            options = dict(zip(_RESIZE_OPTIONS, rest, strict=False)) | node.kwargs
            is_fixed = len(node.all_input_nodes) == 1
            return operations.resize(name, source, node, options) if is_fixed else None
        other, mode, aligned = rest
        options = {"scale_factor": 1, "mode": mode, "align_corners": aligned}
        resize = operations.resize(name, source, node, options)
        if resize is None or other not in self.layouts or self.layouts[other].flat:
            return None
        resize.residual = other
        return resize

    def _curve(self, node: Node) -> str | None:
        """It may work in place, so nothing else may read its input."""
        [source, *others] = node.all_input_nodes
        if others or len(source.users) > 1:
            return None
        if node in self.modules:
            return _CURVES.get(type(self.modules[node]))
        return _CURVES[node.target] if calls(node, *_CURVES) else None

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
        return calls(node, F.adaptive_avg_pool2d) and argument(node, 1) in (1, (1, 1), [1, 1])

    def _norm(self, operation: Operation, node: Node, layout: Layout) -> bool:
        norm: Any = self.modules.get(node)
        if not isinstance(operation, Convolution) or type(norm) not in _NORMS:
            return False
        if norm.running_var is None or norm.training:  # it normalizes by the batch
            return False
        operations.fold(operation, norm)
        return True

    def _residual(self, operation: Operation, node: Node, layout: Layout) -> bool:
        if not isinstance(operation, Convolution) or not calls(node, operator.add, torch.add):
            return False
        others = [other for other in node.all_input_nodes if other is not node.prev]
        # A layer's output pass does not broadcast.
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
        elif type(module) is nn.ReLU or calls(node, F.relu, torch.relu, "relu"):
            slope = 0.0
        elif type(module) is nn.ReLU6 or calls(node, F.relu6):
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
        elif calls(node, torch.flatten, "flatten"):
            dims = argument(node, 1, "start_dim", 0), argument(node, 2, "end_dim", -1)
        elif calls(node, reshape_by) and node.args[1] == [[(node.args[0], 0)], [-1]]:
            dims = 1, -1
        else:
            return False
        if not isinstance(operation, Average | Curve) or dims != (1, -1):
            return False
        if not layout.is_one_pixel:
            return False
        operation.flat = True
        return True


def _is_mean_of_pixels(node: Node) -> bool:
    if not calls(node, torch.mean, "mean") or node.kwargs.keys() - {"dim", "keepdim"}:
        return False
    axes = argument(node, 1, "dim")
    is_plain = isinstance(axes, list | tuple) and len(node.all_input_nodes) == 1
    return is_plain and sorted(axis % 4 for axis in axes) == [2, 3]
