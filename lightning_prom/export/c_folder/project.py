"""A whole C folder: the library, an example, a README, and the files of each build system."""

import math
import textwrap
from collections.abc import Iterator
from pathlib import PurePosixPath
from string import Template
from typing import Any

from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder.budget import (
    ASSUMPTIONS,
    RESIZING_CODE,
    Budget,
    budget_of,
    kilobytes,
)
from lightning_prom.export.c_folder.gather import outputs_of
from lightning_prom.export.c_folder.literals import one_line
from lightning_prom.export.c_folder.names import DEFAULT_NAME, Names, check_name
from lightning_prom.export.c_folder.sources import TEMPLATES, library_sources
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Network, Runner, read_network, why_not_in_c
from lightning_prom.runtime.op_types import Shape
from lightning_prom.runtime.preprocessing import NO_INPUT_SIZE

_BUILD_FILES = ("Makefile", "CMakeLists.txt", "library.json", "library.properties")
_BROWSER_FILES = ("browser.c", "index.html", "photo.js")
_INTEGER_SOURCES = ("model.c", "weights.c", "engine/integer.c", "engine/resize.c")
_NEXT_LINE = "\n" + " " * 14  # of the README's table


class _Template(Template):
    delimiter = "@@"  # since make, CMake and JavaScript all use the dollar sign


def c_sources(file: container.PackedFile, name: str = DEFAULT_NAME) -> dict[str, bytes]:
    """Each file's content, by its path in the folder. The input has the size that is recorded."""
    check_name(name)
    if file.metadata.get("program") is None:
        raise PROMError(
            f"A C folder needs a network that runs wholly in C. {why_not_in_c(file.metadata)}"
        )
    network = read_network(file, "the model")
    if (shape := network.input_size) is None:
        raise PROMError(f"The model {NO_INPUT_SIZE}")
    names = Names(name, file.metadata["metadata_sha256"][:8])
    files = library_sources(network, file.metadata, shape, names)

    # By name, since the folder may hold other sources from an earlier export.
    sources = sorted(path for path in files if path.endswith(".c"))
    own = (*_BUILD_FILES, "example.c", *(_BROWSER_FILES if network.preprocessing else ()))
    budget = budget_of(network, shape)
    wrappers = _wrappers(sources, budget, names)
    lists = {"sources": " ".join(sources), "wrappers": "\n    ".join(wrappers)}
    files |= wrappers | {path: _filled(path, names, **lists) for path in own}
    files[f"src/{names.library}.h"] = '#include "../model.h"\n'  # Arduino finds a library by it
    files["examples/Run/Run.ino"] = _filled("Run.ino", names)
    files["README.txt"] = _readme(network, file.metadata, shape, budget, names)
    return {path: text.encode(errors="replace") for path, text in files.items()}


def _filled(template: str, names: Names, **fields: object) -> str:
    """The fields go in last, so that nothing in a user's text is taken for a name."""
    text = names.applied((TEMPLATES / template).read_text("utf-8"))
    return _Template(text).substitute(fields, library=names.library, checksum=names.checksum)


def _wrappers(sources: list[str], budget: Budget, names: Names) -> dict[str, str]:
    """Arduino compiles all that is in src/. There, an engine that is not needed stays empty."""

    def wrapper(path: str) -> str:
        text = f'#include "../{path}"\n'
        if budget.data.links_float_engine or path in _INTEGER_SOURCES:
            return text
        return names.applied(f'#include "../model.h"\n#if !MODEL_INTEGER\n{text}#endif\n')

    return {f"src/{PurePosixPath(path).name}": wrapper(path) for path in sources}


def _readme(
    network: Network, metadata: dict[str, Any], shape: Shape, budget: Budget, names: Names
) -> str:
    steps = network.steps
    parts = outputs_of(steps, steps.shapes(shape))
    outputs = [f"{sum(math.prod(part.shape) for part in parts)} numbers"] + [
        f"from {names.applied(f'MODEL_START_{number}')} on: "
        f"{one_line(part.name or 'the output')}, {_by(part.shape)}"
        for number, part in enumerate(parts)
    ]
    at_full_speed = Runner(steps, Backend(None, 1)).program.memory_bytes(shape)
    return _filled(
        "README.txt",
        names,
        architecture=one_line(metadata["architecture"]),
        license=one_line(metadata["license"]),
        input=_NEXT_LINE.join(_input_lines(network, shape)),
        outputs=_NEXT_LINE.join(outputs),
        scales="fixed" if steps.peaks else "those of each input",
        flash=_NEXT_LINE.join(_flash_lines(budget, names)),
        ram=_NEXT_LINE.join(_ram_lines(budget, names)),
        assumptions=textwrap.fill(ASSUMPTIONS, 100),
        at_full_speed=kilobytes(at_full_speed),
        usage=_filled("photos.txt" if network.preprocessing else "arrays.txt", names).strip(),
    )


def _flash_lines(budget: Budget, names: Names) -> Iterator[str]:
    total, weights, code = map(kilobytes, (budget.flash, budget.flash - budget.code, budget.code))
    yield f"{total} KB: {weights} for the weights and labels, and {code} for the code"
    if budget.takes_pixels:
        yield names.applied(f"{kilobytes(budget.flash - RESIZING_CODE)} KB without model_resize")


def _ram_lines(budget: Budget, names: Names) -> Iterator[str]:
    data = budget.data
    counts = budget.ram, data.arena, data.input + data.outputs, budget.stack
    yield "{} KB: {} for the arena, {} for the input and outputs, and {} for the stack".format(
        *map(kilobytes, counts)
    )
    if budget.takes_pixels:
        as_floats = kilobytes(budget.ram + 3 * data.input)
        yield names.applied(f"That is with model_run_pixels, and {as_floats} KB with model_run")


def _input_lines(network: Network, shape: Shape) -> Iterator[str]:
    if network.preprocessing:
        yield f"{shape[2]} x {shape[1]} pixels, with {shape[0]} channel(s)"
        return
    yield f"{_by(shape)} floats, one channel after another, in the units of training"
    for channel, (low, high) in enumerate(network.input_range or ()):
        yield f"channel {channel} ran from {low:.4g} to {high:.4g}"


def _by(shape: Shape) -> str:
    return " x ".join(map(str, shape))
