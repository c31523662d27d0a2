"""Five ternary codes to a byte, as the digits of a base-3 number (3^5 = 243)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError

_PLACES = np.array([1, 3, 9, 27, 81], np.uint8)
_CODES_OF_BYTE = (np.arange(243)[:, None] // _PLACES % 3 - 1).astype(np.int8)


def pack_trits(codes: np.ndarray) -> np.ndarray:
    """A digit is its code plus 1, and the first code is the lowest digit. Code 0 fills the end.

    >>> pack_trits(np.array([1, -1, 0, 0, -1, 1]))  # 2 + 0 + 9 + 27 + 0, 2 + 3 + 9 + 27 + 81
    array([ 38, 122], dtype=uint8)
    """
    digits = (np.pad(codes.ravel(), (0, -codes.size % 5)) + 1).astype(np.uint8)
    return digits.reshape(-1, 5) @ _PLACES


@dataclass(frozen=True, eq=False)
class Trits:
    """Codes that stay packed until `np.array` is called on them, which gives int8."""

    packed: np.ndarray
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        count = math.prod(self.shape)
        needed = -(-count // 5)
        if self.packed.dtype != np.uint8 or self.packed.shape != (needed,):
            raise PROMError(f"{count} ternary codes need {needed} bytes, not {self.packed.size}")
        if self.packed.max(initial=0) > 242:
            raise PROMError("a byte above 242 is not five ternary codes")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        codes = _CODES_OF_BYTE.take(self.packed, axis=0).ravel()
        return codes[: math.prod(self.shape)].reshape(self.shape)
