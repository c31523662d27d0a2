"""Runs the integer engine on this machine, where it gives the same bits as on a microcontroller."""

import ctypes
import itertools
from contextlib import nullcontext
from ctypes import POINTER, byref, c_int32, c_size_t, c_void_p
from unittest import mock

import numpy as np

from lightning_prom.runtime import native
from lightning_prom.runtime.backend import memory
from lightning_prom.runtime.integer import IntegerProgram, schedule, structures

PAINT, GAP = 0xA5, 64


class ProgramInC(ctypes.Structure):
    _fields_ = (
        ("maps", POINTER(structures.Map)),
        ("steps", POINTER(structures.Step)),
        ("tasks", POINTER(structures.Task)),
        ("constants", c_void_p),
        *native.all_of(c_int32, "task_count pixel_step"),
        ("float_programs", POINTER(native.Program)),
        ("run_float_step", c_void_p),
    )


def in_integers(steps, images, photos=None, has_dsp=True, is_fenced=True):
    """Each of the steps' sources, for floats in NCHW order or bytes in NHWC order.

    A fence is a gap after each map and each scratch space, which must stay as it is.
    """
    gaps = []

    def apart(blocks):
        sizes = [block.size + -block.size % GAP + GAP for block in blocks]
        *places, end = itertools.accumulate(sizes, initial=0)
        gaps.extend(slice(p + b.size, p + n) for p, b, n in zip(places, blocks, sizes, strict=True))
        return dict(zip(blocks, places, strict=True)), end

    shape = photos.input_size if photos else images.shape[1:]
    with mock.patch.object(schedule, "_placed", apart) if is_fenced else nullcontext():
        program = IntegerProgram(steps, shape, photos, has_dsp)
    arena, shapes = memory(program.arena_bytes), steps.shapes(shape)
    arena.fill(PAINT)
    outputs = [np.empty((len(images), *shapes[value]), np.float32) for value in steps.sources]
    sanitize("poison", [arena[gap] for gap in gaps])
    run(program, images, arena, outputs)
    sanitize("unpoison", [arena])
    assert all((arena[gap] == PAINT).all() for gap in gaps)
    return outputs


def sanitize(action, arrays):
    """Under AddressSanitizer, a fence may not be read either."""
    if function := getattr(ctypes.CDLL(None), f"__asan_{action}_memory_region", None):
        for array in arrays:
            function(array.ctypes, c_size_t(array.size))


def run(program, images, arena, outputs):
    library, constants = native.library(), np.frombuffer(b"".join(program.tables()), np.uint8)
    floats = [each.in_c() for each in program.float_programs]
    in_c = ProgramInC(
        *(program.maps, program.steps, program.tasks, constants.ctypes.data),
        *(len(program.tasks), program.pixel_step, native.array_of(native.Program, floats)),
        ctypes.cast(library.prom_run_float_step, c_void_p),
    )
    is_pixels = images.dtype == np.uint8
    for image, *results in zip(images, *outputs, strict=True):
        image = np.array(image, np.uint8 if is_pixels else np.float32, order="C")
        library.prom_run_integers(byref(in_c), image.ctypes, is_pixels, arena.ctypes)
        for number, result in zip(program.outputs.values(), results, strict=True):
            map = byref(program.maps[number])
            library.prom_read_map(map, arena.ctypes, 0, 1, result.size, result.ctypes)
