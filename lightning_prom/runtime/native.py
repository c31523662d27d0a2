"""The C library, as csrc/engine.h declares it. ctypes releases the GIL during every call."""

import ctypes
import functools
import importlib.util
import itertools
from collections.abc import Iterable
from ctypes import POINTER, Structure, c_bool, c_char_p, c_float, c_int32, c_size_t, c_void_p
from enum import IntEnum
from typing import Any

NOT_BUILT = (
    "The C kernels were not built when lightning-prom was installed. "
    "Install GCC 9 or later, or Clang, then reinstall it with pip's --force-reinstall "
    "--no-cache-dir."
)
NONE = -1  # as a residual
SAME = -1  # as a window's padding
ALIGNMENT = 64
LONGEST_SIDE = 65535  # of a frame

Storage = IntEnum("Storage", "FLOATS CODES IMAGE", start=0)
Weights = IntEnum("Weights", "INT8 TERNARY FLOAT IDENTITY TWO_TERMS THREE_TERMS", start=0)


def all_of(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


def array_of(kind: Any, items: Iterable[Any]) -> Any:
    items = [*items]
    return (kind * len(items))(*items)


class Shape(Structure):
    _fields_ = all_of(c_int32, "channels height width")


class Value(Structure):
    _fields_ = ("shape", Shape), ("storage", c_int32), ("peak", c_float), ("place", c_size_t)


class Window(Structure):
    _fields_ = all_of(c_int32, "size stride dilation before after gaps")


class Convolution(Structure):
    _fields_ = (
        *all_of(c_int32, "inputs outputs groups type"),
        *all_of(c_void_p, "weights channels"),
        ("ceiling", c_float),
        ("reads_no_negatives", c_bool),
        ("activation", c_int32),
        ("factors", c_void_p),
    )


class Operation(Structure):
    _fields_ = (
        *all_of(c_int32, "kind source residual"),
        *all_of(Window, "rows columns"),
        ("convolution", Convolution),
        ("table", c_void_p),
        ("number", c_float),
    )


class Program(Structure):
    _fields_ = (
        ("kernels", c_void_p),
        *all_of(c_int32, "inputs count"),
        ("operations", POINTER(Operation)),
        ("layers", POINTER(c_void_p)),
        ("values", POINTER(Value)),
        ("value_bytes", c_size_t),
    )


class Frame(Structure):
    _fields_ = ("pixels", c_void_p), ("shape", Shape), ("row_bytes", c_size_t)


class Preprocessing(Structure):
    _fields_ = (
        ("input", Shape),
        *all_of(c_int32, "cover_height cover_width"),
        *all_of(c_bool, "squashes pads is_bicubic"),
        *all_of(c_float * 3, "mean deviation border"),
    )


_RUN = POINTER(Program), POINTER(c_void_p), c_void_p, c_void_p
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "prom_kernels": (c_void_p, c_int32),
    "prom_kernels_name": (c_char_p, c_void_p),
    "prom_hungriest": (c_void_p, c_bool),
    "prom_layer_bytes": (c_size_t, c_void_p, POINTER(Operation)),
    "prom_unpack": (c_void_p, c_void_p, POINTER(Operation), c_void_p),
    "prom_value_bytes": (c_size_t, POINTER(Value)),
    "prom_workspace_bytes": (c_size_t, POINTER(Program), c_int32),
    "prom_run": (None, *_RUN),
    "prom_run_one": (None, *_RUN, c_int32),
    "prom_read": (None, POINTER(Program), c_void_p, c_int32, c_void_p),
    "prom_team_bytes": (c_size_t,),
    "prom_set_threads": (None, c_void_p, c_int32),
    "prom_help": (None, c_void_p, c_int32),
    "prom_prepare": (None, c_void_p, POINTER(Preprocessing), POINTER(Frame), c_void_p),
}


@functools.cache
def library() -> ctypes.CDLL:
    """Raises OSError if the library is missing, or was built for another machine."""
    spec = importlib.util.find_spec(f"{__package__}._native")
    if spec is None:
        raise OSError(NOT_BUILT)
    loaded = ctypes.CDLL(spec.origin)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    return loaded


def available_kernels() -> dict[str, int]:
    """The address of each set of kernels that can run here, by name, fastest first."""
    try:
        loaded = library()
    except OSError:
        return {}
    addresses = itertools.takewhile(bool, map(loaded.prom_kernels, itertools.count()))
    return {loaded.prom_kernels_name(address).decode(): address for address in addresses}
