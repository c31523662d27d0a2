"""The fields of an operator that a file stores. Each has a key, a default and a check.

Anyone can write a file with correct checksums, so a field checks whatever is read into it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from lightning_prom.errors import PROMError, check_choice, check_number

IMAGE = 0  # the value that a program starts from; step n makes the value n
REQUIRED: Any = dataclasses.MISSING
MAX_WINDOW = 4096  # for a stride, a dilation, a padding or a pool's size
MAX_STEPS = 10_000
MAX_WEIGHTS = 10**9  # over all steps, since many may name the same layer
MAX_BARE_CHANNELS = 10**6  # over all identity steps, which no tensor in the file vouches for
MAX_POOL_STRIDES = 64  # in a pool's size, since it reads each pixel that often along an axis
MAX_SIDE = 8192  # that a map is resized to
MAX_AXES = 8  # of a value that is rearranged

Read = Callable[[str, Any, int], Any]
"""From a key, what the file has for it, and the number of the step, to the field's value."""


def stored(read: Read, default: Any = REQUIRED, key: str | None = None) -> Any:
    """The key is the field's name unless it is given."""
    return dataclasses.field(default=default, metadata={"read": read, "key": key})


def stored_fields(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    """Of an operator, by their keys."""
    return {f.metadata["key"] or f.name: f for f in dataclasses.fields(kind) if f.metadata}


def checked_whole(key: str, number: Any, least: int, most: int) -> int:
    check_number(key, number, least, most, whole=True)
    return number


def checked_real(key: str, number: Any, least: float, most: float = math.inf) -> float:
    check_number(key, number, least, most)
    return float(number)


def earlier(key: str, value: Any, step: int) -> int:
    """The number of a value that has been made before this step."""
    return checked_whole(key, value, IMAGE, step - 1)


def flag(key: str, value: Any, step: int) -> bool:
    return bool(value)


def text(key: str, value: Any, step: int) -> str:
    if not isinstance(value, str):
        raise PROMError(f"{key} must be a name, not {value!r}")
    return value


def whole(least: int, most: int) -> Read:
    return lambda key, number, step: checked_whole(key, number, least, most)


def real(least: float) -> Read:
    return lambda key, number, step: checked_real(key, number, least)


def one_of(choices: Sequence[str]) -> Read:
    def read(key: str, choice: Any, step: int) -> str:
        check_choice(key, choice, choices)
        return choice

    return read


def constants(key: str, value: Any, step: int) -> str | float | list[float]:
    """The name of a tensor, a number, or a list of numbers."""
    if isinstance(value, list):
        return [checked_real(key, number, -math.inf) for number in value]
    return value if isinstance(value, str) else checked_real(key, value, -math.inf)


def padding_or_same(key: str, padding: Any, step: int) -> Any:
    return padding if padding == "same" else numbers(4, 0)(key, padding, step)


def numbers(count: int, least: int, most: int = MAX_WINDOW) -> Read:
    def read(key: str, values: Any, step: int) -> tuple[int, ...]:
        if not isinstance(values, list) or len(values) != count:
            raise PROMError(f"{key} must be {count} numbers, not {values!r}")
        return tuple(checked_whole(key, value, least, most) for value in values)

    return read


def list_of(item: Read, fewest: int, most: int) -> Read:
    def read(key: str, values: Any, step: int) -> list[Any]:
        check_number(f"the number of its {key}", len(values), fewest, most)
        return [item(key, value, step) for value in values]

    return read
