"""What weights.c holds for each of the two engines, and the sizes that model.c needs of it."""

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from lightning_prom.export.c_folder.gather import Slice
from lightning_prom.export.c_folder.literals import literal
from lightning_prom.export.c_folder.names import Names
from lightning_prom.runtime import native
from lightning_prom.runtime.integer import FloatProgram, IntegerProgram

_HAS_DSP = "defined(__ARM_FEATURE_SIMD32)"  # as in csrc/integer/arithmetic.h


class Text(NamedTuple):
    sizes: str  # for sizes.h
    definitions: str  # for weights.c


def float_text(program: FloatProgram, slices: Sequence[Slice], spare: int, names: Names) -> Text:
    """The arena has `spare` bytes beyond those of the engine."""
    arenas = (_arena(spare + float_arena_bytes(program, on_x86)) for on_x86 in (True, False))
    sizes = f"#define MODEL_STEPS {len(program.operations)}\n"
    sizes += either("defined(__x86_64__) || defined(__wasm_relaxed_simd__)", *arenas)
    return Text(sizes, _float_programs([program], names) + _slices(slices, program.numbers, names))


def integer_text(
    with_dsp: IntegerProgram, without: IntegerProgram, slices: Sequence[Slice], names: Names
) -> Text:
    """The two differ only in the layers that are quicker to multiply with the DSP extension."""
    both, parts = (with_dsp, without), with_dsp.float_programs
    sizes = either(_HAS_DSP, *(_arena(integer_arena_bytes(program)) for program in both))
    tables = (
        either(_HAS_DSP, *(literal(table) + "\n" for table in pair))
        for pair in zip(*(program.tables() for program in both), strict=True)
    )
    definitions = [
        names.applied("\nstatic _Alignas(4) const uint8_t prom_constants[] =\n"),
        *tables,
        ";\n",
        _float_programs(parts, names) if parts else "",
        either(_HAS_DSP, *(names.applied("".join(_records(program))) for program in both)),
        _slices(slices, with_dsp.outputs, names),
    ]
    return Text(sizes, "".join(definitions))


def float_arena_bytes(program: FloatProgram, on_x86: bool) -> int:
    """No fewer than model_in needs, with any kernels and any start of the arena."""
    model = ctypes.sizeof(native.Program) + 8 * (len(program.operations) + 1)
    return model + 2 * native.ALIGNMENT + program.workspace_bytes(on_x86)


def integer_arena_bytes(program: IntegerProgram) -> int:
    return 2 * native.ALIGNMENT + program.arena_bytes


def either(condition: str, if_so: str, otherwise: str) -> str:
    r"""
    >>> either("A", "1\n", "2\n"), either("A", "1\n", "1\n")
    ('#if A\n1\n#else\n2\n#endif\n', '1\n')
    """
    return if_so if if_so == otherwise else f"#if {condition}\n{if_so}#else\n{otherwise}#endif\n"


def definition(declaration: str, initializer: str, names: Names) -> str:
    """Only the declaration is renamed, so that nothing in a user's text is taken for a name."""
    return f"\nconst {names.applied(declaration)} = {initializer};\n"


def _arena(size: int) -> str:
    return f"#define MODEL_ARENA_BYTES {size}\n"


def _slices(slices: Sequence[Slice], numbers: Mapping[Any, int], names: Names) -> str:
    numbered = [each._replace(value=numbers[each.value]) for each in slices]
    return definition("ModelSlice prom_slices[]", literal(numbered), names)


def _float_programs(programs: Sequence[FloatProgram], names: Names) -> str:
    def initializer(program: FloatProgram) -> str:
        count = len(program.operations)
        return (
            f"{{NULL, {len(program.inputs)}, {count},\n"
            f"(const PromOperation[]){literal(program.operations, program.arrays)},\n"
            f"(const PromLayer *const[{count}]){{NULL}},\n"
            f"(const PromValue[]){literal(program.values)}, {program.value_bytes}}}"
        )

    initializers = ",\n".join(map(initializer, programs))
    return definition("PromProgram prom_float_programs[]", f"{{{initializers}}}", names)


def _records(program: IntegerProgram) -> Iterator[str]:
    yield f"\nstatic const PromMap prom_maps[] = {literal(program.maps)};\n"
    yield f"\nstatic const PromStep prom_steps[] = {literal(program.steps)};\n"
    yield f"\nstatic const PromTask prom_tasks[] = {literal(program.tasks)};\n"
    floats = "prom_float_programs, prom_run_float_step" if program.float_programs else "NULL, NULL"
    yield (
        "\nconst PromIntegerProgram prom_integer_program = {prom_maps, prom_steps, prom_tasks, "
        f"prom_constants, {len(program.tasks)}, {program.pixel_step}, {floats}}};\n"
    )
