"""The files of a C folder."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from string import Template

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder.names import DEFAULT_NAME, Names, check_name
from lightning_prom.export.c_folder.readings import Reading, indices_of, readings_of
from lightning_prom.runtime import container, native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Network, Runner, read_network
from lightning_prom.runtime.operations import Convolution, Operation, shapes_of
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING, Preprocessing, sides
from lightning_prom.runtime.program import assign_slots, kind_of
from lightning_prom.runtime.steps import IMAGE
from lightning_prom.runtime.trits import Trits

_TEMPLATES = Path(__file__).with_name("templates")
_ENGINE = Path(native.__file__).with_name("csrc")
_ESCAPED = [chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in range(256)]
_BYTES_PER_LINE = 64


def c_sources(file: container.PackedFile, name: str = DEFAULT_NAME) -> dict[str, bytes]:
    """Each file's content, by its path in the folder. The input has the preprocessing's size."""
    check_name(name)
    if file.metadata.get("program") is None:
        raise PROMError(
            "This network does not run wholly in C; Engine(model).in_pytorch names the parts that "
            "need PyTorch. Export it as .onnx instead."
        )
    network = read_network(file, "the model")
    operations, outputs = network.steps
    if (preprocessing := network.preprocessing) is None:
        raise PROMError(f"The model {NO_PREPROCESSING}")
    shape = preprocessing.input_size
    slots = assign_slots(operations, [IMAGE], outputs.sources)
    parts = indices_of(outputs, shapes_of(operations, {IMAGE: shape}))
    readings = [reading for _, indices in parts for reading in readings_of(indices)]
    starts = [0, *itertools.accumulate(indices.size for _, indices in parts)]
    sizes = {
        **dict(zip(("CHANNELS", "HEIGHT", "WIDTH"), shape, strict=True)),
        "INPUTS": math.prod(shape),
        "OUTPUTS": starts[-1],
        **{f"START_{number}": start for number, start in enumerate(starts[:-1])},
        "CLASSIFIES": int(len(parts) == 1 and parts[0][1].shape[1:2] == (starts[-1],)),
        "SOFTMAX": int(network.activation == "softmax"),
        "SIGMOID": int(network.activation == "sigmoid"),
        "LABELS": len(network.labels or ()),
        "STEPS": len(operations),
        "SLOTS": max(slots.values()) + 1,
        "READINGS": len(readings),
    }
    names = Names(name, file.metadata["metadata_sha256"][:8])
    license = _one_line(file.metadata["license"])
    defines = [f"#define MODEL_{key} {size}" for key, size in sizes.items()]
    sources = {
        **{path.name: path.read_text("utf-8") for path in _TEMPLATES.iterdir()},
        **{f"engine/{path.name}": path.read_text("utf-8") for path in _ENGINE.glob("*.[ch]")},
        "sizes.h": "\n".join([*defines, *names.aliases(), ""]),
    }
    sources = {path: names.applied(text) for path, text in sources.items()}
    # The user's text goes in afterwards, so that nothing in it is taken for a name.
    lines = [*_weights(network, preprocessing, slots, names, license)]
    sources["weights.c"] = "\n".join([*lines, *_readings(readings, slots, names)])
    sources["README.txt"] = Template(sources["README.txt"]).substitute(
        {key.lower(): size for key, size in sizes.items()},
        architecture=_one_line(file.metadata["architecture"]),
        license=license,
        parts="".join(_parts(parts, names)),
        **_readme_values(network, preprocessing, len(readings)),
    )
    return {path: text.encode(errors="replace") for path, text in sources.items()}


def _weights(
    network: Network, steps: Preprocessing, slots: dict[Hashable, int], names: Names, license: str
) -> Iterator[str]:
    yield f"/* The network, written by lightning-prom. The licence of its weights: {license} */"
    yield '#include "weights.h"\n\n#include <math.h>\n'
    yield names.applied(f"const float prom_mean[] = {_braced([*map(_float, steps.mean)])};")
    yield names.applied(f"const float prom_deviation[] = {_braced([*map(_float, steps.std)])};")
    yield names.applied(f"const float prom_input_limit = {_float(steps.input_limit)};")
    yield names.applied("const char *const prom_labels[] = {")
    yield from (f"{_string(label.encode(errors='replace'))}," for label in network.labels or ())
    yield names.applied("NULL};\n\nconst ModelStep prom_steps[] = {")
    yield from (f"{_step(operation, slots)}," for operation in network.steps.operations)
    yield "};\n"


def _readings(readings: list[Reading], slots: dict[Hashable, int], names: Names) -> Iterator[str]:
    yield names.applied("const ModelReading prom_readings[] = {")
    yield from (f"{_braced([slots[value], *rest])}," for value, *rest in readings)
    yield "};\n"


def _parts(parts: list[tuple[str, np.ndarray]], names: Names) -> Iterator[str]:
    for number, (name, indices) in enumerate(parts):
        start, shape = names.applied(f"MODEL_START_{number}"), " x ".join(map(str, indices.shape))
        yield f"\n              from {start} on: {_one_line(name or 'the output')}, {shape}"


def _step(operation: Operation, slots: dict[Hashable, int]) -> str:
    """The members of a ModelStep, in order."""
    windows = (operation.rows, operation.columns)
    places = (operation.source, operation.residual, operation.result)
    wiring = (slots.get(value, native.NO_SLOT) for value in places)
    growths = (operation.height, operation.width)
    head = _braced([f"PROM_{kind_of(operation).name}", *wiring, "NULL", *windows, *growths])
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
    return "{" + ", ".join(_braced(m) if isinstance(m, tuple) else str(m) for m in members) + "}"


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


def _one_line(text: object) -> str:
    """For the README and for comments, which an asterisk could end."""
    return " ".join(str(text or "not recorded").replace("*", "").split())


def _readme_values(network: Network, steps: Preprocessing, readings: int) -> dict[str, object]:
    layers = [
        operation for operation in network.steps.operations if isinstance(operation, Convolution)
    ]
    flash = sum(len(data) for layer in layers for data in _data(layer)) + 16 * readings
    flash += sum(len(label) + 9 for label in network.labels or ())  # with its end and its address
    program = Runner(network.steps, Backend(None, 1)).program
    cover_height, cover_width = sides(steps.resize)
    channels, height, width = steps.input_size
    left, top = round((cover_width - width) / 2), round((cover_height - height) / 2)
    return {
        "flash": f"{flash / 1e6:.2f}",
        "ram": f"{program.memory_bytes(steps.input_size) / 1e6:.1f}",
        "input": f"{4 * math.prod(steps.input_size) / 1e6:.2f}",
        "interpolation": steps.interpolation,
        "scaling": "to exactly" if steps.squash else "until it covers",
        "scale": "photo.resize(" if steps.squash else "ImageOps.fit(photo, ",
        "cover_height": cover_height,
        "cover_width": cover_width,
        "centre": (left, top, left + width, top + height),
        "filter": steps.interpolation.upper(),
        "mode": "L" if channels == 1 else "RGB",
        "suffix": "pgm" if channels == 1 else "ppm",
    }
