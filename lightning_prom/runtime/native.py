"""The C library, as csrc/engine.h declares it. ctypes releases the GIL during every call."""

import ctypes
import functools
import importlib.util
import itertools
from ctypes import POINTER, Structure, c_char_p, c_float, c_int32, c_size_t, c_void_p
from enum import IntEnum
from typing import Any

NOT_BUILT = (
    "The C kernels were not built when lightning-prom was installed. "
    "Install GCC or Clang, then reinstall it with pip's --force-reinstall --no-cache-dir."
)
NO_SLOT = -1
SAME = -1  # as a window's padding

Status = IntEnum("Status", "OK OUT_OF_MEMORY WRONG_SHAPE TOO_SMALL TOO_LARGE", start=0)
Kind = IntEnum(
    "Kind",
    "CONVOLVE MAX_POOL AVERAGE GATE HARDSIGMOID HARDSWISH SIGMOID SILU ADD CONCATENATE "
    "NEAREST NEAREST_EXACT BILINEAR BILINEAR_ALIGNED",
    start=0,
)


def _integers(*names: str) -> list[tuple[str, Any]]:
    return [(name, c_int32) for name in names]


class Shape(Structure):
    _fields_ = _integers("channels", "height", "width")


class Window(Structure):
    _fields_ = _integers("size", "stride", "dilation", "before", "after", "gaps")


class Growth(Structure):
    _fields_ = _integers("factor", "extra")


class Convolution(Structure):
    _fields_ = (
        *_integers("inputs", "outputs", "groups"),
        *((name, Window) for name in ("rows", "columns")),
        *((name, c_void_p) for name in ("weights", "scale", "bias", "slope")),
        ("ceiling", c_float),
        ("float_weights", c_void_p),
    )


class Operation(Structure):
    _fields_ = (
        *_integers("kind", "source", "residual", "target"),
        ("layer", c_void_p),
        *((name, Window) for name in ("rows", "columns")),
        *((name, Growth) for name in ("height", "width")),
    )


_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "prom_kernels": (c_void_p, c_int32),
    "prom_kernels_name": (c_char_p, c_void_p),
    "prom_layer_new": (c_void_p, c_void_p, POINTER(Convolution)),
    "prom_layer_free": (None, c_void_p),
    "prom_workspace_new": (c_void_p, c_void_p, c_int32),
    "prom_workspace_free": (None, c_void_p),
    "prom_layer_bytes": (c_size_t, c_void_p),
    "prom_workspace_bytes": (c_size_t, c_void_p),
    "prom_workspace_shrink": (None, c_void_p),
    "prom_set_threads": (None, c_void_p, c_int32),
    "prom_help": (None, c_void_p),
    "prom_bind": (None, c_void_p, c_int32, c_void_p, POINTER(Shape)),
    "prom_run": (c_int32, c_void_p, POINTER(Operation), c_int32, POINTER(c_int32)),
    "prom_shape": (POINTER(Shape), c_void_p, c_int32),
    "prom_read": (None, c_void_p, c_int32, c_void_p),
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
