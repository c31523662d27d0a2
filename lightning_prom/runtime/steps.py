"""Reads and writes the program in a packed file. docs/file-format.md defines its steps.

Anyone can write a file with correct checksums, so every index, size and type is checked here.
What depends on the image's shape is checked by `shapes_of`, before each run.
"""

import json
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError, check_number, listing
from lightning_prom.runtime import ops
from lightning_prom.runtime.container import NewerFormat, PackedFile
from lightning_prom.runtime.fields import IMAGE as IMAGE
from lightning_prom.runtime.fields import (
    MAX_BARE_CHANNELS,
    MAX_POOL_STRIDES,
    MAX_STEPS,
    MAX_WEIGHTS,
    REQUIRED,
    checked_real,
    checked_whole,
    stored_fields,
)
from lightning_prom.runtime.fusing import fused
from lightning_prom.runtime.op_types import OPS, Kernel, Layer, Layout, Op, Shape, shapes_of
from lightning_prom.runtime.outputs import Tree, leaves, mapped
from lightning_prom.runtime.trits import TERMS_OF_RULE, Trits

MAX_DEPTH = 8  # of lists and dicts in the output
PEAK_RANGE = 1e-5, 1e30  # of a fixed scale; the first is the floor under every image's own

Step = dict[str, Any]


@dataclass(frozen=True)
class Steps:
    ops: dict[int, Op]  # by the value that each makes
    output: Tree  # with a value at each leaf
    peaks: dict[Any, float] = field(default_factory=dict)  # of values with a fixed scale
    branch_peaks: dict[Any, float] = field(default_factory=dict)  # before a layer's residual
    input_axes: int = 2  # after the channels: 2 for images, 1 for signals, 0 for flat inputs

    @cached_property
    def operations(self) -> dict[int, Kernel]:
        """Those that run in C."""
        return {value: op for value, op in self.ops.items() if isinstance(op, Kernel)}

    @cached_property
    def fused(self) -> dict[int, Kernel]:
        """The same as a Program runs them."""
        return fused(self.operations, self.sources)

    @cached_property
    def layouts(self) -> dict[int, Layout]:
        return {value: op for value, op in self.ops.items() if isinstance(op, Layout)}

    @cached_property
    def sources(self) -> list[int]:
        """The values that the kernels must hand over."""
        rearranged = (value for op in self.layouts.values() for value in op.inputs)
        return sorted({*leaves(self.output), *rearranged} - self.layouts.keys())

    @property
    def input_channels(self) -> int:
        """Only a layer or a choice of channels fixes their number. Without one, any will do."""
        first = next((op for op in self.ops.values() if isinstance(op, Layer | ops.Select)), None)
        return first.inputs if isinstance(first, Layer) else first.channels if first else 1

    @property
    def version(self) -> int:
        """The lowest format version that can hold it."""
        return max(4 if self.input_axes != 2 else 3, *(op.version for op in self.ops.values()))

    def unfixed(self) -> "Steps":
        """With each image's own scales."""
        return replace(self, peaks={}, branch_peaks={})

    def shapes(self, image: Shape) -> dict[Hashable, Shape]:
        return shapes_of(self.operations, {IMAGE: image})

    def arranged(self, arrays: Sequence[np.ndarray], shapes: Mapping[Any, Shape]) -> Tree:
        """What the network returns, from a batch for each of `sources`."""
        values = self.rearranged(arrays, shapes)
        dense = {value: np.ascontiguousarray(values[value]) for value in {*leaves(self.output)}}
        return mapped(self.output, dense.__getitem__)

    def rearranged(
        self, arrays: Sequence[np.ndarray], shapes: Mapping[Any, Shape]
    ) -> dict[int, np.ndarray]:
        """Those batches, and the result of each layout operator."""
        values = dict(zip(self.sources, arrays, strict=True))

        def shape_of(value: int) -> Shape:
            return values[value].shape if value in values else (len(arrays[0]), *shapes[value])

        for value, op in self.layouts.items():
            try:
                values[value] = op.apply([values[source] for source in op.inputs], shape_of)
            except (ValueError, IndexError, OverflowError) as error:
                raise PROMError(
                    f"Step {value} cannot {op.op} its input: {error}. Use images of the size that "
                    "the network was made for."
                ) from error
        return values


def has_fixed_scales(metadata: dict[str, Any]) -> bool:
    return isinstance(program := metadata.get("program"), dict) and "peak" in program


def write_steps(steps: Steps) -> dict[str, Any]:
    """The program as a file's metadata holds it. Whatever has its default is left out."""

    def peaks_of(value: int) -> Step:
        peaks = {"peak": steps.peaks.get(value), "branch_peak": steps.branch_peaks.get(value)}
        return {key: peak for key, peak in peaks.items() if peak}

    written = []
    for value, op in steps.ops.items():
        fields = stored_fields(op)
        defaults = {key: field.default for key, field in fields.items()} | {"input": value - 1}
        given = {key: getattr(op, field.name) for key, field in fields.items()}
        step = {key: given[key] for key in fields if given[key] != defaults[key]}
        written.append({"op": op.op, **step, **peaks_of(value)})
    program = {"steps": written, "output": steps.output, **peaks_of(IMAGE)}
    if steps.input_axes != 2:
        program["input_axes"] = steps.input_axes
    return json.loads(json.dumps(program))


def read_steps(file: PackedFile, program: dict[str, Any]) -> Steps:
    """Errors give the cause alone, for `container.reported` to complete."""
    _refuse_unknown(program, {"steps", "output", "peak", "input_axes"})
    check_number("the number of its steps", len(program["steps"]), 1, MAX_STEPS)
    _check_output(program["output"], len(program["steps"]))
    axes, limits = checked_whole("input_axes", program.get("input_axes", 2), 0, 2), _Limits()
    steps = Steps({}, program["output"], _peak(program, "peak", IMAGE), input_axes=axes)
    for value, step in enumerate(program["steps"], 1):
        try:
            steps.ops[value] = op = _read_op(step, value)
            op.bind(partial(_tensor, file))
            limits.count(op, value)
            steps.peaks.update(_peak(step, "peak", value))
            steps.branch_peaks.update(_peak(step, "branch_peak", value))
        except PROMError as error:
            raise type(error)(f"in step {value} of its program, {error}") from error
    return steps


def _read_op(step: Step, value: int) -> Op:
    if (kind := OPS.get(step["op"])) is None:
        raise NewerFormat(
            f"there is the operation {step['op']!r}, which this release does not know"
        )
    fields = stored_fields(kind)
    peaks = ["peak"] * issubclass(kind, Kernel) + ["branch_peak"] * issubclass(kind, Layer)
    _refuse_unknown(step, {"op", *fields, *peaks})
    step = {"input": value - 1} | step
    given = {
        field.name: field.metadata["read"](key, step[key], value)
        for key, field in fields.items()
        if key in step or field.default is REQUIRED
    }
    return kind(name=given.get("layer", kind.op), **given)


def _peak(entry: Step, key: str, value: int) -> dict[Any, float]:
    return {value: checked_real(key, entry[key], *PEAK_RANGE)} if key in entry else {}


def _tensor(file: PackedFile, name: str) -> np.ndarray | Trits | None:
    """A layer's codes are checked against its entry in the metadata."""
    layer, _, part = name.rpartition(".")
    if part != "codes":
        return file.array(name) if name in file.tensors else None
    if (layout := file.metadata["layers"].get(layer)) is None:
        raise PROMError(f"{layer!r} is not one of its layers")
    shape = tuple(checked_whole("a layer's size", n, 1, MAX_WEIGHTS) for n in layout["shape"])
    codes = file.array(name)
    if layout["rule"] != "int8":
        return Trits(codes, shape, TERMS_OF_RULE.get(layout["rule"], 1))
    if codes.dtype != np.int8 or codes.shape != shape or codes.min() < -127:
        raise PROMError(f"the codes of '{layer}' are not {list(shape)} numbers from −127 to 127")
    return codes


class _Limits:
    """Holds a program to what a file may ask for, so that a small one cannot take all memory."""

    def __init__(self) -> None:
        self._weights = self._bare_channels = self._rearranged = 0
        self._copies: dict[Hashable, int] = {}  # how many maps each rearranged value holds

    def count(self, op: Op, value: int) -> None:
        if isinstance(op, Layout):
            check_number("an input", min(op.inputs), 1)
            self._copies[value] = sum(self._copies.get(source, 1) for source in op.inputs)
            self._rearranged += self._copies[value]
            check_number(
                "the number of maps that have been rearranged", self._rearranged, 1, MAX_STEPS
            )
        if isinstance(op, Kernel) and not self._copies.keys().isdisjoint(op.operands):
            raise PROMError("it computes with a value that has been rearranged")
        if isinstance(op, ops.Pool) and op.is_too_slow:
            raise PROMError(f"a pool's size must be at most {MAX_POOL_STRIDES} times its stride")
        if isinstance(op, Layer):
            self._count_layer(op)
        if isinstance(op, ops.Constant):
            self._count_weights(op.floats.size)

    def _count_weights(self, count: int) -> None:
        self._weights += count
        check_number("the number of its weights", self._weights, 1, MAX_WEIGHTS)

    def _count_layer(self, op: Layer) -> None:
        self._count_weights(math.prod(op.weights.shape))
        self._bare_channels += op.outputs * isinstance(op, ops.Identity)
        check_number("its identities' channels", self._bare_channels, 0, MAX_BARE_CHANNELS)
        if not np.isfinite(op.per_channel).all() or (
            op.is_float and not np.isfinite(op.weights).all()
        ):
            raise PROMError(
                f"'{op.name}' or its norm gives a NaN or an infinity, so training diverged"
            )


def _check_output(tree: Tree, steps: int) -> None:
    level, results = [tree], 0
    for _ in range(MAX_DEPTH + 1):
        check_number("the number of its outputs", results + len(level), 1, MAX_STEPS)
        branches, level = level, []
        for branch in branches:
            if branch and isinstance(branch, dict | list):
                level += branch.values() if isinstance(branch, dict) else branch
            else:
                checked_whole("its output", branch, 1, steps)
                results += 1
    if level:
        raise PROMError(f"its output has lists or dicts more than {MAX_DEPTH} deep")


def _refuse_unknown(entry: Step, known: Iterable[str]) -> None:
    """Passing over a key of a later release would give wrong results without a word."""
    if unknown := sorted(entry.keys() - known):
        raise NewerFormat(f"there is {listing(unknown)}, which this release does not know")
