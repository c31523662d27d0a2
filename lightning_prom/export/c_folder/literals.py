"""Values as C source writes them."""

import ctypes
from typing import Any

import numpy as np

_ESCAPED = [chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in range(256)]
_BYTES_PER_LINE = 64


def literal(value: Any, pointed_at: dict[int, np.ndarray] | None = None) -> str:
    """An initializer. In the place of a structure's pointer, it has the bytes at that address.

    >>> literal((1, True, [0.5], b"a"))
    '{1, 1, {0x1.0000000000000p-1}, "a"}'
    """
    if isinstance(value, ctypes.Structure):
        members = ((getattr(value, name), kind) for name, kind, *_ in value._fields_)
        value = [
            (pointed_at or {})[member].tobytes() if member and kind is ctypes.c_void_p else member
            for member, kind in members
        ]
    if isinstance(value, tuple | list | ctypes.Array):
        return "{" + ", ".join(literal(member, pointed_at) for member in value) + "}"
    if isinstance(value, bytes):
        return _string(value)
    if isinstance(value, float):
        with np.errstate(over="ignore"):
            return float(np.float32(value)).hex().replace("inf", "__builtin_inff()")
    return str(int(value or 0))


def one_line(text: object) -> str:
    """For the README and for comments, which an asterisk could end."""
    return " ".join(str(text or "not recorded").replace("*", "").split())


def _string(data: bytes) -> str:
    r"""Compilers read a string many times faster than a list of numbers.

    >>> print(_string(b'a"\n1'))
    "a\042\0121"
    """
    lines = (data[n : n + _BYTES_PER_LINE] for n in range(0, len(data) or 1, _BYTES_PER_LINE))
    return "\n".join('"' + "".join(map(_ESCAPED.__getitem__, line)) + '"' for line in lines)
