"""The flash and the RAM that a C folder takes on a microcontroller.

The data's size follows from the program. The sizes of the code and the stack are measured, and
`make test-budget` compares them with a real build.
"""

import math
from typing import NamedTuple

from lightning_prom.export.c_folder.sources import Footprint, footprint
from lightning_prom.runtime.model import Network
from lightning_prom.runtime.op_types import Shape

ASSUMPTIONS = (
    "on a Cortex-M4 with GCC 12, -O2 and --gc-sections, counting the stack and the input "
    "(as bytes, for a photo with fixed scales)"
)

_INTEGER_CODE, _FLOAT_CODE, RESIZING_CODE = 25_800, 110_500, 4_200
_INTEGER_STACK, _FLOAT_STACK, _FLOAT_PHOTO_STACK = 2048, 3072, 6656
_LABEL_BYTES = 5  # beside its text: its end and its address


class Budget(NamedTuple):
    """In bytes."""

    data: Footprint
    labels: int
    takes_photos: bool

    @property
    def takes_pixels(self) -> bool:
        """Whether the input counts as bytes, for model_run_pixels."""
        return self.takes_photos and self.data.links_integer_engine

    @property
    def code(self) -> int:
        return (
            _INTEGER_CODE * self.data.links_integer_engine
            + _FLOAT_CODE * self.data.links_float_engine
            + RESIZING_CODE * self.takes_pixels
        )

    @property
    def stack(self) -> int:
        if not self.data.links_float_engine:
            return _INTEGER_STACK
        return _FLOAT_PHOTO_STACK if self.takes_photos and not self.takes_pixels else _FLOAT_STACK

    @property
    def flash(self) -> int:
        return self.data.constants + self.labels + self.code

    @property
    def ram(self) -> int:
        return self.data.arena + self.data.input + self.data.outputs + self.stack


def budget_of(network: Network, shape: Shape) -> Budget:
    labels = (label.encode(errors="replace") for label in network.labels or ())
    label_bytes = sum(len(label) + _LABEL_BYTES for label in labels)
    return Budget(footprint(network, shape), label_bytes, network.preprocessing is not None)


def kilobytes(count: int) -> str:
    """Of 1,000 bytes, rounded up. Tenths matter only in a small figure.

    >>> kilobytes(2048), kilobytes(1_234_001)
    ('2.1', '1,235')
    """
    return f"{math.ceil(count / 100) / 10:g}" if count < 100_000 else f"{math.ceil(count / 1000):,}"
