"""The files of a C folder."""

import ctypes
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from string import Template

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder.gather import indices_of, slices_of
from lightning_prom.export.c_folder.literals import literal
from lightning_prom.export.c_folder.names import DEFAULT_NAME, Names, check_name
from lightning_prom.runtime import container, native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING
from lightning_prom.runtime.program import in_c

_TEMPLATES = Path(__file__).with_name("templates")
_ENGINE = Path(native.__file__).with_name("csrc")
_THREADS = "team.c"  # which alone needs an operating system


def c_sources(file: container.PackedFile, name: str = DEFAULT_NAME) -> dict[str, bytes]:
    """Each file's content, by its path in the folder. The input has the preprocessing's size."""
    check_name(name)
    if file.metadata.get("program") is None:
        raise PROMError(
            "This network does not run wholly in C; Engine(model).in_pytorch names the parts that "
            "need PyTorch. Export it as .onnx instead."
        )
    steps, preprocessing, labels, activation = read_network(file, "the model")[:4]
    if preprocessing is None:
        raise PROMError(f"The model {NO_PREPROCESSING}")
    shape, program = preprocessing.input_size, Runner(steps, Backend(None, 1)).program
    plan, numbers = program.plan(shape), program.numbers
    parts = indices_of(steps, plan.shapes)
    slices = [(numbers[v], *rest) for _, indices in parts for v, *rest in slices_of(indices)]
    starts = [0, *itertools.accumulate(indices.size for _, indices in parts)]
    sizes = {
        **dict(zip(("CHANNELS", "HEIGHT", "WIDTH"), shape, strict=True)),
        "INPUTS": math.prod(shape),
        "OUTPUTS": starts[-1],
        **{f"START_{number}": start for number, start in enumerate(starts[:-1])},
        "CLASSIFIES": int(len(parts) == 1 and parts[0][1].shape[1:2] == (starts[-1],)),
        "SOFTMAX": int(activation == "softmax"),
        "SIGMOID": int(activation == "sigmoid"),
        "NORMALIZES": int(preprocessing.normalizes),
        "HAS_VALUE_RANGE": int(preprocessing.value_range is not None),
        "LABELS": len(labels or ()),
        "STEPS": len(steps.operations),
        "SLICES": len(slices),
        "VALUE_BYTES": plan.in_c.value_bytes,
    }
    names = Names(name, file.metadata["metadata_sha256"][:8])
    license, architecture = (_one_line(file.metadata[key]) for key in ("license", "architecture"))
    sources = {
        **{path.name: path.read_text("utf-8") for path in _TEMPLATES.iterdir()},
        **{f"engine/{path.name}": path.read_text("utf-8") for path in _ENGINE.glob("*.[ch]")},
        "sizes.h": "\n".join([*_defines(sizes, plan.in_c), *names.aliases(), ""]),
    }
    sources = {p: names.applied(text) for p, text in sources.items() if not p.endswith(_THREADS)}
    # By name, since the folder may hold other sources from an earlier export.
    engine = sorted(path for path in sources if path.startswith("engine/") and path.endswith(".c"))
    sources["Makefile"] = sources["Makefile"].replace("ENGINE_SOURCES", " ".join(engine))
    sources["index.html"] = sources["index.html"].replace("CHECKSUM", names.checksum)

    # The user's text goes in afterwards, so that nothing in it is taken for a name.
    code, data = in_c(steps.operations, numbers)
    texts = [label.encode(errors="replace") for label in labels or ()]
    constants = {
        "PromPreprocessing prom_preprocessing": preprocessing.in_c(),
        "float prom_input_limit": preprocessing.input_limit,
        "char prom_architecture[]": (file.metadata["architecture"] or "").encode(errors="replace"),
        "char prom_checksum[]": names.checksum.encode(),
        "char *const prom_labels[]": [*texts, None],
        "PromOperation prom_operations[]": code,
        "PromValue prom_values[]": plan.in_c.values[: len(numbers)],
        "ModelSlice prom_slices[]": slices,
    }
    sources["weights.c"] = (
        f"/* The network, written by lightning-prom. The licence of its weights: {license} */\n"
        '#include "weights.h"\n'
    ) + "".join(f"\nconst {names.applied(n)} = {literal(v, data)};\n" for n, v in constants.items())

    flash = sum(array.nbytes for array in data.values()) + 16 * len(slices)
    flash += sum(len(text) + 9 for text in texts)  # with its end and its address
    flash += len(code) * (ctypes.sizeof(native.Operation) + ctypes.sizeof(native.Value))
    sources["README.txt"] = Template(sources["README.txt"]).substitute(
        {key.lower(): size for key, size in sizes.items()},
        architecture=architecture,
        checksum=names.checksum,
        license=license,
        parts="".join(_parts(parts, names)),
        scales="fixed" if steps.peaks else "those of each image",
        flash=f"{flash / 1e6:.2f}",
        ram=f"{program.memory_bytes(shape) / 1e6:.1f}",
        arena=f"{math.ceil(_arena_bytes(plan.in_c, on_x86=False) / 1000):,}",
        input=f"{math.ceil(4 * math.prod(shape) / 1000):,}",
    )
    return {path: text.encode(errors="replace") for path, text in sources.items()}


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


def _parts(parts: list[tuple[str, np.ndarray]], names: Names) -> Iterator[str]:
    for number, (name, indices) in enumerate(parts):
        start, shape = names.applied(f"MODEL_START_{number}"), " x ".join(map(str, indices.shape))
        yield f"\n              from {start} on: {_one_line(name or 'the output')}, {shape}"


def _one_line(text: object) -> str:
    """For the README and for comments, which an asterisk could end."""
    return " ".join(str(text or "not recorded").replace("*", "").split())
