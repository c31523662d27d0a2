"""A network as a C library: its program, its weights and the engine."""

import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

from lightning_prom.export.c_folder import programs
from lightning_prom.export.c_folder.gather import outputs_of
from lightning_prom.export.c_folder.literals import literal, one_line
from lightning_prom.export.c_folder.names import Names
from lightning_prom.runtime import native
from lightning_prom.runtime.input_range import limits
from lightning_prom.runtime.integer import FloatProgram, IntegerProgram, fits_integer_engine
from lightning_prom.runtime.model import Network
from lightning_prom.runtime.op_types import Shape

TEMPLATES = Path(__file__).with_name("templates")

_ENGINE = Path(native.__file__).with_name("csrc")
_THREADS = "team.c"  # which alone needs an operating system
_INTEGER_ENGINE = "integer.c", "integer_floats.c"
_SLICE_BYTES = 16

_CHOICE_OF_ENGINE = """\
/* CPUs with vectors are faster with the float engine. Define this as 0 or 1 to choose yourself. */
#ifndef MODEL_INTEGER
#if defined(__SSE2__) || defined(__ARM_NEON) || defined(__wasm_simd128__)
#define MODEL_INTEGER 0
#else
#define MODEL_INTEGER 1
#endif
#endif
"""
_FLOAT_ENGINE_ONLY = """\
#if defined(MODEL_INTEGER) && MODEL_INTEGER
#error "The integer engine needs a model with fixed scales. Export it with --calibrate."
#endif
#define MODEL_INTEGER 0
"""


class Footprint(NamedTuple):
    """In bytes, on a Cortex-M4. Neither the code nor the stack is counted."""

    constants: int  # in flash: the weights and the program, without the labels
    arena: int
    input: int  # the caller's array, in the smallest form that the library takes
    outputs: int
    links_integer_engine: bool
    links_float_engine: bool  # beside the other, if an operator has no integer kernel


def footprint(network: Network, shape: Shape) -> Footprint:
    steps, shapes = network.steps, network.steps.shapes(shape)
    outputs = outputs_of(steps, shapes)
    slices = _SLICE_BYTES * sum(len(output.slices) for output in outputs)
    output_bytes = 4 * sum(math.prod(output.shape) for output in outputs)
    if not fits_integer_engine(steps, shapes):
        floats = FloatProgram(steps.fused, steps.sources, shapes, steps.peaks)
        constants, arena = floats.constant_bytes, programs.float_arena_bytes(floats, on_x86=False)
        return Footprint(constants + slices, arena, 4 * math.prod(shape), output_bytes, False, True)
    program = IntegerProgram(steps, shape, network.preprocessing)
    constants, arena = program.constant_bytes + slices, programs.integer_arena_bytes(program)
    input_bytes = math.prod(shape) * (1 if network.preprocessing else 4)
    return Footprint(
        constants, arena, input_bytes, output_bytes, True, bool(program.float_programs)
    )


def library_sources(
    network: Network, metadata: dict[str, Any], shape: Shape, names: Names
) -> dict[str, str]:
    """Each file's text, by its path in the folder, for inputs of this shape."""
    steps, photos = network.steps, network.preprocessing
    shapes = steps.shapes(shape)
    outputs, has_integers = outputs_of(steps, shapes), fits_integer_engine(steps, shapes)
    slices = [each for output in outputs for each in output.slices]
    starts = [0, *itertools.accumulate(math.prod(output.shape) for output in outputs)]
    takes_pixels = has_integers and photos is not None
    sizes = {
        "CHANNELS": shape[0],
        "HEIGHT": math.prod(shape[1:-1]),
        "WIDTH": math.prod(shape[1:][-1:]),
        "INPUTS": math.prod(shape),
        "OUTPUTS": starts[-1],
        **{f"START_{number}": start for number, start in enumerate(starts[:-1])},
        "CLASSIFIES": len(outputs) == 1 and outputs[0].shape[1:2] == (starts[-1],),
        "SOFTMAX": network.activation == "softmax",
        "SIGMOID": network.activation == "sigmoid",
        "TAKES_PHOTOS": photos is not None,
        "TAKES_PIXELS": takes_pixels,
        "NORMALIZES": bool(photos and photos.normalizes),
        "HAS_VALUE_RANGE": bool(photos and photos.value_range),
        "LABELS": len(network.labels or ()),
        "SLICES": len(slices),
    }
    floats = FloatProgram(steps.fused, steps.sources, shapes, steps.peaks)
    text = programs.float_text(floats, slices, takes_pixels * 4 * math.prod(shape), names)
    if has_integers:
        with_dsp, without = (IntegerProgram(steps, shape, photos, dsp) for dsp in (True, False))
        pairs = zip(programs.integer_text(with_dsp, without, slices, names), text, strict=True)
        text = programs.Text(*(programs.either(names.applied("MODEL_INTEGER"), *p) for p in pairs))

    paths = {name: TEMPLATES / name for name in ("model.c", "model.h", "weights.h")}
    unused = {_THREADS} if has_integers else {_THREADS, *_INTEGER_ENGINE}
    engine = (path for path in _ENGINE.rglob("*.[ch]") if path.name not in unused)
    paths |= {f"engine/{path.relative_to(_ENGINE).as_posix()}": path for path in engine}
    sources = {name: path.read_text("utf-8") for name, path in paths.items()}
    sources["sizes.h"] = "".join(f"#define MODEL_{key} {size:d}\n" for key, size in sizes.items())
    sources["sizes.h"] += _CHOICE_OF_ENGINE if has_integers else _FLOAT_ENGINE_ONLY
    sources["sizes.h"] += "\n".join([text.sizes, *names.aliases(), ""])
    sources = {name: names.applied(text) for name, text in sources.items()}

    labels = [label.encode(errors="replace") for label in network.labels or ()]
    constants = {
        **_input_constants(network, shape),
        "char prom_architecture[]": (metadata["architecture"] or "").encode(errors="replace"),
        "char prom_checksum[]": names.checksum.encode(),
        "char *const prom_labels[]": [*labels, None],
    }
    license = one_line(metadata["license"])
    sources["weights.c"] = (
        f"/* The network, written by lightning-prom. The licence of its weights: {license} */\n"
        '#include "weights.h"\n'
        + "".join(programs.definition(key, literal(v), names) for key, v in constants.items())
        + text.definitions
    )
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
