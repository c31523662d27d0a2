"""Five ternary codes to a byte, as the digits of a base-3 number (3^5 = 243).

A code of several terms is t0 + 3·t1 + 9·t2. Each term is packed as a ternary layer of its own.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError

TERMS_OF_RULE = {"ternary-2-terms": 2, "ternary-3-terms": 3}  # any other rule has one

_PLACES = np.array([1, 3, 9, 27, 81], np.uint8)
_CODES_OF_BYTE = (np.arange(243)[:, None] // _PLACES % 3 - 1).astype(np.int8)


def largest_code(terms: int) -> int:
    """1, 4 or 13."""
    return 3**terms // 2


def split_terms(codes: Any, terms: int) -> list[Any]:
    """t0, t1 and so on, of an array or a tensor of signed codes.

    >>> [term.tolist() for term in split_terms(np.array([4, 2, -1]), terms=2)]
    [[1, -1, -1], [1, 1, 0]]
    """
    if terms == 1:
        return [codes]
    return [(codes + largest_code(terms)) // 3**place % 3 - 1 for place in range(terms)]


def pack_terms(codes: np.ndarray, terms: int) -> np.ndarray:
    """The bytes of t0, then those of t1, and so on."""
    return np.concatenate([pack_trits(term) for term in split_terms(codes, terms)])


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
    terms: int = 1

    def __post_init__(self) -> None:
        weights = math.prod(self.shape)
        count, needed = self.terms * weights, self.terms * -(-weights // 5)
        if self.packed.dtype != np.uint8 or self.packed.shape != (needed,):
            raise PROMError(f"{count} ternary codes need {needed} bytes, not {self.packed.size}")
        if self.packed.max(initial=0) > 242:
            raise PROMError("a byte above 242 is not five ternary codes")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        codes, *higher = _CODES_OF_BYTE.take(self.packed, axis=0).reshape(self.terms, -1)
        for place, term in enumerate(higher, 1):
            codes += 3**place * term
        return codes[: math.prod(self.shape)].reshape(self.shape)
