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
    RESIZINGS,
    Add,
    Average,
    Concatenate,
    Convolution,
    Curve,
    Gate,
    Growth,
    MaxPool,
    Operation,
    Resize,
    Window,
    identity_weights,
    transposed_weights,
)
from lightning_prom.runtime.outputs import Move, Outputs, Tree
from lightning_prom.runtime.trits import Trits

IMAGE = 0  # the value that a program starts from; step n makes the value n
MAX_STEPS = 10_000
MAX_WEIGHTS = 10**9  # over all steps, since many may name the same layer
MAX_WINDOW = 4096  # for a stride, a dilation, a padding or a pool's size
MAX_POOL_STRIDES = 64  # in a pool's size, since it reads each pixel that often along an axis
MAX_SIDE = 8192  # that a map is resized to
MAX_AXES = 8  # of a value that is moved
MAX_DEPTH = 8  # of lists and dicts in the output
PEAK_RANGE = 1e-5, 1e30  # of a fixed scale; the first is the floor under every image's own
MAX_BARE_CHANNELS = 10**6  # over all identity steps, which no tensor in the file vouches for

_ENDING_KEYS = {"norm", "epsilon", "add", "branch_peak", "slope", "ceiling"}
_LAYER_KEYS = {"layer", "float", *_ENDING_KEYS}
_KEYS = {
    "conv": {*_LAYER_KEYS, "groups", "stride", "dilation", "padding"},
    "conv_transpose": {"layer", *_ENDING_KEYS, "groups", "gaps", "dilation", "padding"},
    "linear": _LAYER_KEYS,
    "identity": {"channels", *_ENDING_KEYS},
    "max_pool": {"size", "stride", "padding"},
    "average": {"flatten"},
    "gate": {"by"},
    "add": {"with"},
    "concatenate": {"with"},
    **{function: {"flatten"} for function in CURVES},
    **{mode: {"like", "factor", "extra"} for mode in RESIZINGS},
}
_ORIGINS = {"conv_transpose": "transposed", "identity": "identity"}
_MOVES = {  # the fewest and the most axes that each names
    "reshape": (1, MAX_AXES),
    "permute": (1, MAX_AXES),
    "flatten": (2, 2),
    "swap": (2, 2),
    "join": (1, 1),
}

Step = dict[str, Any]


class Steps(NamedTuple):
    operations: list[Operation]
    outputs: Outputs
    peaks: dict[Hashable, float]  # of the values whose scale is fixed
    branch_peaks: dict[Hashable, float]  # of layers before their residual or activation


def read_steps(file: PackedFile, program: dict[str, Any]) -> Steps:
    """Errors give the cause alone, for `container.reported` to complete."""
    _refuse_unknown(program, {"steps", "output", "peak"})
    check_number("the number of its steps", len(program["steps"]), 1, MAX_STEPS)
    operations: list[Operation] = []
    moves: list[Move] = []
    flat: dict[Hashable, bool] = {IMAGE: False}  # of the values that the kernels have
    copies: dict[int, int] = {}  # how many of those a moved value holds
    peaks, branch_peaks = _peak(program, "peak", IMAGE), dict[Hashable, float]()
    weights = bare = moved = 0
    for number, step in enumerate(program["steps"], 1):
        try:
            if step["op"] in _MOVES:
                moves.append(_move(step, number))
                copies[number] = sum(copies.get(source, 1) for source in moves[-1].sources)
                moved += copies[number]
                check_number("the number of maps that have been moved", moved, 1, MAX_STEPS)
                continue
            operation = _operation(file, step, number)
            _check_operands(operation, flat)
            peaks |= _peak(step, "peak", number)
            branch_peaks |= _peak(step, "branch_peak", number)
        except PROMError as error:
            raise type(error)(f"in step {number} of its program, {error}") from error
        if isinstance(operation, Convolution):
            weights += math.prod(operation.weights.shape)
            check_number("the number of its weights", weights, 1, MAX_WEIGHTS)
            bare += operation.outputs * (operation.origin == "identity")
            check_number("the number of its identities' channels", bare, 0, MAX_BARE_CHANNELS)
        flat[number] = operation.flat
        operations.append(operation)
    _check_output(program["output"], len(program["steps"]))
    flats = {value for value, is_flat in flat.items() if is_flat}
    return Steps(operations, Outputs(program["output"], moves, flats), peaks, branch_peaks)


def has_fixed_scales(metadata: dict[str, Any]) -> bool:
    return isinstance(program := metadata.get("program"), dict) and "peak" in program


def _peak(entry: Step, key: str, value: int) -> dict[Hashable, float]:
    if key not in entry:
        return {}
    check_number(key, entry[key], *PEAK_RANGE)
    return {value: float(entry[key])}


def _check_output(tree: Tree, steps: int) -> None:
    level, results = [tree], 0
    for _ in range(MAX_DEPTH + 1):
        check_number("the number of its outputs", results + len(level), 1, MAX_STEPS)
        branches, level = level, []
        for branch in branches:
            if branch and isinstance(branch, dict | list):
                level += branch.values() if isinstance(branch, dict) else branch
            else:
                _whole("its output", branch, 1, steps)
                results += 1
    if level:
        raise PROMError(f"its output has lists or dicts more than {MAX_DEPTH} deep")


def _check_operands(operation: Operation, flat: dict[Hashable, bool]) -> None:
    if not all(operand in flat for operand in operation.operands):
        raise PROMError("it computes with a value that has been moved")
    if isinstance(operation, Curve | Add | Concatenate):
        operation.flat |= flat[operation.source]
    elif flat[operation.source] != (isinstance(operation, Convolution) and operation.flat):
        raise PROMError("a linear step needs a flat input, which others do not take")
    if operation.residual is not None and flat[operation.residual] != operation.flat:
        raise PROMError("it adds a flat value and one that is not")


def _move(step: Step, number: int) -> Move:
    def axis(value: Any) -> int:
        return _whole("an axis", value, -MAX_AXES, MAX_AXES - 1)

    def factor(value: Any) -> int | tuple[int, int]:
        if isinstance(value, list):
            return _whole("a size's value", value[0], IMAGE, number - 1), axis(value[1])
        return _whole("a size", value, -1, MAX_WEIGHTS)

    kind = step["op"]
    key = "sizes" if kind == "reshape" else "axes"
    _refuse_unknown(step, {"op", "inputs", key})
    sources = [_whole("an input", value, 1, number - 1) for value in step["inputs"]]
    check_number("the number of its inputs", len(sources), 1, MAX_STEPS if kind == "join" else 1)
    check_number(f"the number of its {key}", len(step[key]), *_MOVES[kind])
    if kind != "reshape":
        return Move(kind, sources, number, axes=[*map(axis, step["axes"])])
    check_number("the number of a size's factors", max(map(len, step["sizes"])), 1, MAX_AXES)
    return Move(kind, sources, number, sizes=[[*map(factor, size)] for size in step["sizes"]])


def _operation(file: PackedFile, step: Step, number: int) -> Operation:
    kind = step["op"]
    if kind not in _KEYS:
        raise NewerFormat(f"there is the operation {kind!r}, which this release does not know")
    _refuse_unknown(step, {"op", "input", "peak", *_KEYS[kind]})
    source = _whole("input", step.get("input", number - 1), IMAGE, number - 1)
    flat = bool(step.get("flatten"))
    if kind == "average":
        return Average(name=kind, source=source, result=number, flat=flat)
    if kind in CURVES:
        return Curve(name=kind, source=source, result=number, flat=flat, function=kind)
    if kind == "gate":
        by = _whole("by", step["by"], IMAGE, number - 1)
        return Gate(name=kind, source=source, result=number, residual=by)
    if kind in ("add", "concatenate"):
        other = _whole("with", step["with"], IMAGE, number - 1)
        pair = Add if kind == "add" else Concatenate
        return pair(name=kind, source=source, result=number, residual=other)
    if kind in RESIZINGS:
        like = _whole("like", step["like"], IMAGE, number - 1) if "like" in step else None
        resize = Resize(name=kind, source=source, result=number, residual=like, mode=kind)
        factors = _numbers(step, "factor", [1, 1], least=0)
        extras = _numbers(step, "extra", [0, 0], most=MAX_SIDE)
        resize.height, resize.width = map(Growth, factors, extras)
        return resize
    if kind == "max_pool":
        rows, columns = _windows(step, _numbers(step, "size", [1, 1]))
        if any(not 0 <= 2 * end <= w.size for w in (rows, columns) for end in (w.before, w.after)):
            raise PROMError("a pool's padding must be at most half of its size")
        if any(w.size > MAX_POOL_STRIDES * w.stride for w in (rows, columns)):
            raise PROMError(f"a pool's size must be at most {MAX_POOL_STRIDES} times its stride")
        return MaxPool(name=kind, source=source, result=number, rows=rows, columns=columns)
    return _convolution(file, step, source, number)


def _convolution(file: PackedFile, step: Step, source: int, number: int) -> Convolution:
    kind = step["op"]
    name, is_linear = kind if kind == "identity" else step["layer"], kind == "linear"
    is_float = bool(step.get("float")) or kind in _ORIGINS
    weights, groups = _weights(file, step, name, is_float)
    if math.prod(weights.shape[1:]) > LARGEST_FAN_IN:
        raise PROMError(f"'{name}' has more than {LARGEST_FAN_IN:,} weights for each output")
    outputs = weights.shape[0]

    def floats(tensor: str) -> np.ndarray:
        values = file.array(tensor)
        if values.dtype.kind != "f" or values.shape not in ((1,), (outputs,)):
            raise PROMError(f"{tensor} is not one float for each of {outputs} outputs")
        with np.errstate(invalid="ignore"):
            return values.astype(np.float64)

    def optional(tensor: str) -> np.ndarray | None:
        return floats(tensor) if tensor in file.tensors else None

    rows, columns = _windows(step, weights.shape[2:] or (1, 1))
    bias = None if kind == "identity" else optional(tensor_name(name, "bias"))
    slope = step.get("slope", 1)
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
        origin=_ORIGINS.get(kind, "layer"),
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


def _weights(file: PackedFile, step: Step, name: str, is_float: bool) -> tuple[Any, int]:
    """As the kernels take them, and the number of their groups."""
    if step["op"] == "identity":
        channels = _whole("channels", step["channels"], 1, MAX_BARE_CHANNELS)
        return identity_weights(channels), channels
    weights: Any = _float_weights(file, name) if is_float else _codes(file, name)
    if len(weights.shape) != (rank := 2 if step["op"] == "linear" else 4):
        raise PROMError(f"'{name}' needs {rank} axes")
    groups = _whole("groups", step.get("groups", 1), 1, weights.shape[0])
    if weights.shape[0] % groups:
        raise PROMError(f"{weights.shape[0]} outputs cannot form {groups} groups")
    if step["op"] == "conv_transpose":
        weights = transposed_weights(weights, groups)
    return weights, groups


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
    if SAME in ends and step["op"] == "conv_transpose":
        raise PROMError("a transposed convolution's padding must be 4 numbers")
    gaps = _numbers(step, "gaps", [0, 0])
    return (
        Window(sizes[0], strides[0], dilations[0], ends[0], ends[1], gaps[0]),
        Window(sizes[1], strides[1], dilations[1], ends[2], ends[3], gaps[1]),
    )


def _numbers(
    step: Step, key: str, default: list[int], least: int | None = None, most: int = MAX_WINDOW
) -> list[int]:
    """As many as the default has, and none below it unless `least` allows that."""
    values = step.get(key, default)
    if not isinstance(values, list) or len(values) != len(default):
        raise PROMError(f"{key} must be {len(default)} numbers, not {values!r}")
    return [_whole(key, value, default[0] if least is None else least, most) for value in values]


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
