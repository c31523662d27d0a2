"""The files of a C folder."""

import math
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from string import Template

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime import container, native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Network, read_network
from lightning_prom.runtime.operations import Convolution, Operation, Window, shapes_of
from lightning_prom.runtime.preprocessing import sides
from lightning_prom.runtime.program import Program, assign_slots, kind_of
from lightning_prom.runtime.steps import IMAGE
from lightning_prom.runtime.trits import Trits

_TEMPLATES = Path(__file__).with_name("templates")
_ENGINE = Path(native.__file__).with_name("csrc")
_ESCAPED = [chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in range(256)]
_BYTES_PER_LINE = 64


def c_sources(file: container.PackedFile) -> dict[str, bytes]:
    """Each file's content, by its path in the folder. The input has the preprocessing's size."""
    if file.metadata.get("program") is None:
        raise PROMError(
            "This network does not run wholly in C; Engine(model).in_pytorch names the parts that "
            "need PyTorch. Export it as .onnx instead."
        )
    network = read_network(file, "the model")
    operations, output = network.steps
    shape = network.preprocessing.input_size
    slots = assign_slots(operations, [IMAGE], [output])
    sizes = {
        **dict(zip(("CHANNELS", "HEIGHT", "WIDTH"), shape, strict=True)),
        "INPUTS": math.prod(shape),
        "OUTPUTS": math.prod(shapes_of(operations, {IMAGE: shape})[output]),
        "LABELS": len(network.labels or ()),
        "STEPS": len(operations),
        "SLOTS": max(slots.values()) + 1,
        "OUTPUT_SLOT": slots[output],
    }
    written = {
        "sizes.h": "".join(f"#define MODEL_{name} {size}\n" for name, size in sizes.items()),
        "weights.c": "\n".join(_weights(network, slots)) + "\n",
        "README.txt": _readme(file, network, sizes),
    }
    return {
        **{path.name: path.read_bytes() for path in _TEMPLATES.iterdir()},
        **{f"engine/{path.name}": path.read_bytes() for path in _ENGINE.glob("*.[ch]")},
        **{name: text.encode(errors="replace") for name, text in written.items()},
    }


def _weights(network: Network, slots: dict[Hashable, int]) -> Iterator[str]:
    yield "/* The network, written by lightning-prom. */"
    yield '#include "weights.h"\n\n#include <math.h>\n'
    mean, deviation = network.preprocessing.mean, network.preprocessing.std
    yield f"const float model_mean[] = {_braced([*map(_float, mean)])};"
    yield f"const float model_deviation[] = {_braced([*map(_float, deviation)])};"
    yield "const char *const model_labels[] = {"
    yield from (f"{_string(label.encode(errors='replace'))}," for label in network.labels or ())
    yield "NULL};\n\nconst ModelStep model_steps[] = {"
    yield from (f"{_step(operation, slots)}," for operation in network.steps.operations)
    yield "};"


def _step(operation: Operation, slots: dict[Hashable, int]) -> str:
    """The members of a ModelStep, in order."""
    windows = (operation.rows, operation.columns)
    places = (operation.source, operation.residual, operation.result)
    wiring = (slots.get(value, native.NO_SLOT) for value in places)
    head = _braced([f"PROM_{kind_of(operation).name}", *wiring, "NULL", *windows])
    if not isinstance(operation, Convolution):
        return f"{{.operation = {head}}}"
    counts = (operation.inputs, operation.outputs, operation.groups)
    convolution = _braced([*counts, *windows, *["NULL"] * 4, _float(operation.ceiling), "NULL"])
    is_ternary = isinstance(operation.weights, Trits)
    form = "FLOAT" if operation.is_float else "TERNARY" if is_ternary else "INT8"
    return _braced([head, convolution, form, *(f"\n{_string(d)}" for d in _data(operation))])


def _data(layer: Convolution) -> tuple[bytes, bytes]:
    """Its codes, and its floats."""
    weights = layer.weights.packed if isinstance(layer.weights, Trits) else layer.weights
    floats = layer.per_channel().astype("<f4").tobytes()
    if layer.is_float:
        return b"", floats + weights.astype("<f4").tobytes()
    return weights.tobytes(), floats


def _braced(members: Sequence[object]) -> str:
    return "{" + ", ".join(_braced(m) if isinstance(m, Window) else str(m) for m in members) + "}"


def _float(value: float) -> str:
    with np.errstate(over="ignore"):
        return float(np.float32(value)).hex().replace("inf", "INFINITY")


def _string(data: bytes) -> str:
    r"""Compilers read a string many times faster than a list of numbers.

    >>> print(_string(b'a"\n1'))
    "a\042\0121"
    """
    lines = (data[n : n + _BYTES_PER_LINE] for n in range(0, len(data) or 1, _BYTES_PER_LINE))
    return "\n".join('"' + "".join(map(_ESCAPED.__getitem__, line)) + '"' for line in lines)


def _readme(file: container.PackedFile, network: Network, sizes: dict[str, int]) -> str:
    (operations, output), steps = network.steps, network.preprocessing
    layers = [operation for operation in operations if isinstance(operation, Convolution)]
    flash = sum(len(data) for layer in layers for data in _data(layer))
    flash += sum(len(label) + 9 for label in network.labels or ())  # with its end and its address
    program = Program(operations, [IMAGE], [output], Backend(None, 1))
    cover_height, cover_width = sides(steps.resize)
    _, height, width = steps.input_size
    left, top = round((cover_width - width) / 2), round((cover_height - height) / 2)
    return Template((_TEMPLATES / "README.txt").read_text("utf-8")).substitute(
        {name.lower(): size for name, size in sizes.items()},
        architecture=file.metadata["architecture"] or "not recorded",
        license=file.metadata["license"] or "not recorded",
        flash=f"{flash / 1e6:.2f}",
        ram=f"{program.memory_bytes(steps.input_size) / 1e6:.1f}",
        input=f"{4 * sizes['INPUTS'] / 1e6:.2f}",
        interpolation=steps.interpolation,
        cover_height=cover_height,
        cover_width=cover_width,
        centre=(left, top, left + width, top + height),
        filter=steps.interpolation.upper(),
        mode="L" if sizes["CHANNELS"] == 1 else "RGB",
        suffix="pgm" if sizes["CHANNELS"] == 1 else "ppm",
    )
