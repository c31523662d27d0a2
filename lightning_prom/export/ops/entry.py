"""An entry of the table, and what several of them share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_prom.export.lowering.followers import Matches
from lightning_prom.export.lowering.nodes import Call
from lightning_prom.export.lowering.views import Unsupported, View
from lightning_prom.runtime.op_types import Op

if TYPE_CHECKING:
    from lightning_prom.export.onnx.graph import Graph

Matcher = Callable[[Call], Matches]
Form = Callable[..., str]


class Entry(NamedTuple):
    match: Matcher
    onnx: Form


def node(kind: str, **attributes: Any) -> Form:
    """The form of an operator that ONNX has too."""
    return lambda graph, op, *operands: graph.node(kind, *operands, **attributes)


def reshaped(graph: "Graph", op: Op, input: str) -> str:
    return graph.node("Reshape", input, integers(graph.shape))


def integers(numbers: Any) -> np.ndarray:
    return np.array(numbers, np.int64)


def in_its_form(view: View, **fields: Any) -> dict[str, Any]:
    """The fields of an operator whose result has the axes of its input."""
    return {"input": view, "form": view, **fields}


def per_axis(numbers: Any, view: View, for_rows: int = 1) -> tuple[int, ...]:
    """One for the rows and one for the columns, from a number or a list. A signal has one row."""
    given = [*map(int, np.broadcast_to(numbers, view.ndim - 2))]
    return (for_rows, *given)[-2:]


def reduction(call: Call, *targets: Any) -> tuple[View, set[str], View]:
    """Of a mean or the like: its input, the axes that it is over, and the form of its result.

    The axes are among "c", "h" and "w", without those that have a length of 1.
    """
    given = call.options(*("p",) * (call.name == "norm"), "dim", "keepdim")
    is_plain = given.keys() <= {"p", "dim", "keepdim"} and given.get("dim") is not None
    if not call.is_unary(*targets) or not is_plain or given.get("p", 2) != 2:
        raise Unsupported
    view, dims = call.values.in_place(call.input), np.atleast_1d(given["dim"]).tolist()
    names = {name for dim in dims if view.shape[dim] > 1 for name in view.axes[dim]}
    if "n" in names or not dims or ("c" in names and not any(map(view.has_channels_along, dims))):
        raise Unsupported
    form = view.with_channels(0, 1) if "c" in names else view
    return view, names, form if given.get("keepdim") else form.without(dims)
