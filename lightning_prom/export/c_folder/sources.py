"""A network as a C library: its program, its weights and the engine."""

import ctypes
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lightning_prom.export.c_folder.gather import indices_of, slices_of
from lightning_prom.export.c_folder.literals import literal, one_line
from lightning_prom.export.c_folder.names import Names
from lightning_prom.runtime import native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.input_range import limits
from lightning_prom.runtime.model import Network, Runner
from lightning_prom.runtime.op_types import Shape
from lightning_prom.runtime.program import in_c
from lightning_prom.runtime.steps import Steps

TEMPLATES = Path(__file__).with_name("templates")

_ENGINE = Path(native.__file__).with_name("csrc")
_THREADS = "team.c"  # which alone needs an operating system


class Footprint(NamedTuple):
    """In bytes, on a 32-bit microcontroller. Neither the code nor the stack is counted."""

    constants: int  # in flash: the weights and the program, without the labels
    arena: int
    input: int  # the caller's array, in the smallest form that the library takes
    outputs: int


def footprint(steps: Steps, shape: Shape) -> Footprint:
    program = Runner(steps, Backend(None, 1)).program
    plan, (code, data) = program.plan(shape), in_c(steps.fused, program.numbers)
    parts = [indices for _, indices in indices_of(steps, plan.shapes)]
    constants = sum(array.nbytes for array in data.values())
    constants += 16 * sum(1 for indices in parts for _ in slices_of(indices))
    constants += len(code) * (ctypes.sizeof(native.Operation) + ctypes.sizeof(native.Value))
    outputs = sum(indices.size for indices in parts)
    arena = _arena_bytes(plan.in_c, on_x86=False)
    return Footprint(constants, arena, 4 * math.prod(shape), 4 * outputs)


def library_sources(
    network: Network, metadata: dict[str, Any], shape: Shape, names: Names
) -> dict[str, str]:
    """Each file's text, by its path in the folder, for inputs of this shape."""
    steps, preprocessing = network.steps, network.preprocessing
    program = Runner(steps, Backend(None, 1)).program
    plan, numbers = program.plan(shape), program.numbers
    parts = indices_of(steps, plan.shapes)
    slices = [(numbers[v], *rest) for _, indices in parts for v, *rest in slices_of(indices)]
    starts = [0, *itertools.accumulate(indices.size for _, indices in parts)]
    sizes = {
        "CHANNELS": shape[0],
        "HEIGHT": math.prod(shape[1:-1]),
        "WIDTH": shape[-1],
        "INPUTS": math.prod(shape),
        "OUTPUTS": starts[-1],
        **{f"START_{number}": start for number, start in enumerate(starts[:-1])},
        "CLASSIFIES": int(len(parts) == 1 and parts[0][1].shape[1:2] == (starts[-1],)),
        "SOFTMAX": int(network.activation == "softmax"),
        "SIGMOID": int(network.activation == "sigmoid"),
        "TAKES_PHOTOS": int(preprocessing is not None),
        "NORMALIZES": int(bool(preprocessing and preprocessing.normalizes)),
        "HAS_VALUE_RANGE": int(bool(preprocessing and preprocessing.value_range)),
        "LABELS": len(network.labels or ()),
        "STEPS": len(steps.fused),
        "SLICES": len(slices),
        "VALUE_BYTES": plan.in_c.value_bytes,
    }
    paths = {name: TEMPLATES / name for name in ("model.c", "model.h", "weights.h")}
    engine = (path for path in _ENGINE.rglob("*.[ch]") if path.name != _THREADS)
    paths |= {f"engine/{path.relative_to(_ENGINE).as_posix()}": path for path in engine}
    sources = {name: path.read_text("utf-8") for name, path in paths.items()}
    sources["sizes.h"] = "\n".join([*_defines(sizes, plan.in_c), *names.aliases(), ""])
    sources = {name: names.applied(text) for name, text in sources.items()}

    # The user's text goes in afterwards, so that nothing in it is taken for a name.
    code, data = in_c(steps.fused, numbers)
    labels = [label.encode(errors="replace") for label in network.labels or ()]
    constants = {
        **_input_constants(network, shape),
        "char prom_architecture[]": (metadata["architecture"] or "").encode(errors="replace"),
        "char prom_checksum[]": names.checksum.encode(),
        "char *const prom_labels[]": [*labels, None],
        "PromOperation prom_operations[]": code,
        "PromValue prom_values[]": plan.in_c.values[: len(numbers)],
        "ModelSlice prom_slices[]": slices,
    }
    license = one_line(metadata["license"])
    sources["weights.c"] = (
        f"/* The network, written by lightning-prom. The licence of its weights: {license} */\n"
        '#include "weights.h"\n'
    ) + "".join(f"\nconst {names.applied(n)} = {literal(v, data)};\n" for n, v in constants.items())
    return sources


def _input_constants(network: Network, shape: Shape) -> dict[str, Any]:
    if preprocessing := network.preprocessing:
        return {
            "PromPreprocessing prom_preprocessing": preprocessing.in_c(),
            "float prom_input_limit": preprocessing.input_limit,
        }
    seen = network.input_range
    bounds = limits(seen).tolist() if seen else [(-math.inf, math.inf)] * shape[0]
    return {"float prom_input_bounds[][2]": bounds}


def _defines(sizes: dict[str, int], program: native.Program) -> Iterator[str]:
    yield from (f"#define MODEL_{key} {size}" for key, size in sizes.items())
    for condition, on_x86 in (("#if defined(__x86_64__)", True), ("#else", False)):
        yield f"{condition}\n#define MODEL_ARENA_BYTES {_arena_bytes(program, on_x86)}"
    yield "#endif"


def _arena_bytes(program: native.Program, on_x86: bool) -> int:
    """No fewer than model_in needs, with any kernels and any start of the arena."""
    library, packed = native.library(), native.Program.from_buffer_copy(program)
    packed.kernels = library.prom_hungriest(on_x86)
    packed.layers = (ctypes.c_void_p * program.count)()
    model = ctypes.sizeof(packed) + 8 * (program.count + 1)
    return model + 2 * native.ALIGNMENT + library.prom_workspace_bytes(packed, 1)
