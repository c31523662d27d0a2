"""From the program in a packed file to operations. docs/file-format.md defines the steps.

Anyone can write a file with correct checksums, so every index, size and type is checked here.
What depends on the size of the image is checked by `shapes_of`, before each run.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from lightning_prom.errors import PROMError, check_number, listing
from lightning_prom.runtime.container import NewerFormat, PackedFile
from lightning_prom.runtime.native import SAME
from lightning_prom.runtime.operations import (
    CURVES,
    LARGEST_FAN_IN,
    Average,
    Convolution,
    Curve,
    Gate,
    MaxPool,
    Operation,
    Window,
)
from lightning_prom.runtime.trits import Trits

IMAGE = 0  # the value that a program starts from; step n makes the value n
MAX_STEPS = 10_000
MAX_WEIGHTS = 10**9  # over all steps, since many may name the same layer
MAX_WINDOW = 4096  # for a stride, a dilation, a padding or a pool's size
MAX_POOL_STRIDES = (
    64  # in a pool's size, since a pool reads each pixel that many times along an axis
)

_LAYER_KEYS = {"layer", "float", "norm", "epsilon", "add", "slope", "ceiling"}
_KEYS = {
    "conv": {*_LAYER_KEYS, "groups", "stride", "dilation", "padding"},
    "linear": _LAYER_KEYS,
    "max_pool": {"size", "stride", "padding"},
    "average": {"flatten"},
    "gate": {"by"},
    **{function: {"flatten"} for function in CURVES},
}

Step = dict[str, Any]


class Steps(NamedTuple):
    operations: list[Operation]
    output: int


def read_steps(file: PackedFile, program: dict[str, Any]) -> Steps:
    """Errors give the cause alone, for `container.reported` to complete."""
    _refuse_unknown(program, {"steps", "output"})
    check_number("the number of its steps", len(program["steps"]), 1, MAX_STEPS)
    operations: list[Operation] = []
    flat: dict[Hashable, bool] = {IMAGE: False}
    weights = 0
    for number, step in enumerate(program["steps"], 1):
        try:
            operation = _operation(file, step, number)
            if isinstance(operation, Curve):
                operation.flat |= flat[operation.source]
            elif flat[operation.source] != (step["op"] == "linear"):
                raise PROMError("a linear step needs a flat input, which others do not take")
            if operation.residual is not None and flat[operation.residual] != operation.flat:
                raise PROMError("it adds a flat value and one that is not")
        except PROMError as error:
            raise type(error)(f"in step {number} of its program, {error}") from error
        if isinstance(operation, Convolution):
            weights += math.prod(operation.weights.shape)
            check_number("the number of its weights", weights, 1, MAX_WEIGHTS)
        flat[number] = operation.flat
        operations.append(operation)
    return Steps(operations, _whole("its output", program["output"], 1, len(operations)))


def _operation(file: PackedFile, step: Step, number: int) -> Operation:
    kind = step["op"]
    if kind not in _KEYS:
        raise NewerFormat(f"there is the operation {kind!r}, which this release does not know")
    _refuse_unknown(step, {"op", "input", *_KEYS[kind]})
    source = _whole("input", step.get("input", number - 1), IMAGE, number - 1)
    flat = bool(step.get("flatten"))
    if kind == "average":
        return Average(name=kind, source=source, result=number, flat=flat)
    if kind in CURVES:
        return Curve(name=kind, source=source, result=number, flat=flat, function=kind)
    if kind == "gate":
        factors = _whole("by", step["by"], IMAGE, number - 1)
        return Gate(name=kind, source=source, result=number, residual=factors)
    if kind == "max_pool":
        rows, columns = _windows(step, _numbers(step, "size", [1, 1]))
        if any(not 0 <= 2 * end <= w.size for w in (rows, columns) for end in (w.before, w.after)):
            raise PROMError("a pool's padding must be at most half of its size")
        if any(w.size > MAX_POOL_STRIDES * w.stride for w in (rows, columns)):
            raise PROMError(f"a pool's size must be at most {MAX_POOL_STRIDES} times its stride")
        return MaxPool(name=kind, source=source, result=number, rows=rows, columns=columns)
    return _convolution(file, step, source, number)


def _convolution(file: PackedFile, step: Step, source: int, number: int) -> Convolution:
    name, is_linear = step["layer"], step["op"] == "linear"
    is_float = bool(step.get("float"))
    weights = _float_weights(file, name) if is_float else _codes(file, name)
    if len(weights.shape) != (rank := 2 if is_linear else 4):
        raise PROMError(f"'{name}' needs {rank} axes")
    if math.prod(weights.shape[1:]) > LARGEST_FAN_IN:
        raise PROMError(f"'{name}' has more than {LARGEST_FAN_IN:,} weights for each output")
    outputs = weights.shape[0]
    groups = _whole("groups", step.get("groups", 1), 1, outputs)
    if outputs % groups:
        raise PROMError(f"{outputs} outputs cannot form {groups} groups")

    def floats(tensor: str) -> np.ndarray:
        values = file.array(tensor)
        if values.dtype.kind != "f" or values.shape not in ((1,), (outputs,)):
            raise PROMError(f"{tensor} is not one float for each of {outputs} outputs")
        with np.errstate(invalid="ignore"):
            return values.astype(np.float64)

    def optional(tensor: str) -> np.ndarray | None:
        return floats(tensor) if tensor in file.tensors else None

    rows, columns = _windows(step, weights.shape[2:] or (1, 1))
    bias, slope = optional(tensor_name(name, "bias")), step.get("slope", 1)
    operation = Convolution(
        name=name,
        source=source,
        result=number,
        residual=_whole("add", step["add"], IMAGE, number - 1) if "add" in step else None,
        rows=rows,
        columns=columns,
        flat=is_linear,
        weights=weights,
        groups=groups,
        is_float=is_float,
        scale=np.ones(outputs) if is_float else floats(tensor_name(name, "scale")),
        bias=np.zeros(outputs) if bias is None else bias,
        slope=floats(slope) if isinstance(slope, str) else _real("slope", slope, -math.inf),
        ceiling=_real("ceiling", step.get("ceiling", math.inf), 0),
    )
    if "norm" in step:
        operation.fold(
            floats(tensor_name(step["norm"], "running_mean")),
            floats(tensor_name(step["norm"], "running_var")),
            _real("epsilon", step["epsilon"], 0),
            optional(tensor_name(step["norm"], "weight")),
            optional(tensor_name(step["norm"], "bias")),
        )
    numbers = (operation.per_channel(), *([weights] if is_float else []))
    if not all(np.isfinite(values).all() for values in numbers):
        raise PROMError(f"'{name}' or its norm gives a NaN or an infinity, so training diverged")
    return operation


def tensor_name(module: str, part: str) -> str:
    """A network that is a single layer has tensors without a prefix."""
    return f"{module}.{part}" if module else part


def _float_weights(file: PackedFile, name: str) -> np.ndarray:
    weights = file.array(tensor_name(name, "weight"))
    if weights.dtype.kind != "f" or weights.size == 0:
        raise PROMError(f"'{name}' has no float weights")
    return weights


def _codes(file: PackedFile, name: str) -> np.ndarray | Trits:
    layout = file.metadata["layers"].get(name)
    if layout is None:
        raise PROMError(f"{name!r} is not one of its layers")
    shape = tuple(_whole("a layer's size", size, 1, MAX_WEIGHTS) for size in layout["shape"])
    codes = file.array(tensor_name(name, "codes"))
    if layout["rule"] != "int8":
        return Trits(codes, shape)
    if codes.dtype != np.int8 or codes.shape != shape or codes.min() < -127:
        raise PROMError(f"the codes of '{name}' are not {list(shape)} numbers from −127 to 127")
    return codes


def _windows(step: Step, sizes: Any) -> tuple[Window, Window]:
    strides, dilations = _numbers(step, "stride", [1, 1]), _numbers(step, "dilation", [1, 1])
    ends = [SAME] * 4 if step.get("padding") == "same" else _numbers(step, "padding", [0] * 4)
    return (
        Window(sizes[0], strides[0], dilations[0], *ends[:2]),
        Window(sizes[1], strides[1], dilations[1], *ends[2:]),
    )


def _numbers(step: Step, key: str, default: list[int]) -> list[int]:
    """As many as the default has, and none below it."""
    values = step.get(key, default)
    if not isinstance(values, list) or len(values) != len(default):
        raise PROMError(f"{key} must be {len(default)} numbers, not {values!r}")
    return [_whole(key, value, default[0], MAX_WINDOW) for value in values]


def _whole(name: str, value: Any, least: int, most: int) -> int:
    check_number(name, value, least, most, whole=True)
    return value


def _real(name: str, value: Any, least: float) -> float:
    check_number(name, value, least)
    return float(value)


def _refuse_unknown(entry: dict[str, Any], known: set[str]) -> None:
    """Passing over a key of a later release would give wrong results without a word."""
    if unknown := sorted(entry.keys() - known):
        raise NewerFormat(f"there is {listing(unknown)}, which this release does not know")
