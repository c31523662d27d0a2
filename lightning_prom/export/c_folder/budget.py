"""The flash and the RAM that a C folder takes on a microcontroller."""

import math
from typing import NamedTuple

from lightning_prom.export.c_folder.sources import footprint
from lightning_prom.runtime.model import Network
from lightning_prom.runtime.op_types import Shape

ASSUMPTIONS = "counting the input and the stack, on a Cortex-M4 with GCC 12, -O2 and --gc-sections"

_CODE = 70_000
_STACK = 8192


class Budget(NamedTuple):
    """In bytes."""

    weights: int  # with the program and the labels
    code: int
    arena: int
    arrays: int  # the input and the outputs
    stack: int

    @property
    def flash(self) -> int:
        return self.weights + self.code

    @property
    def ram(self) -> int:
        return self.arena + self.arrays + self.stack

    def flash_in_words(self) -> str:
        return (
            f"{kilobytes(self.flash)} KB: {kilobytes(self.weights)} for the weights and labels, "
            f"and {kilobytes(self.code)} for the code"
        )

    def ram_in_words(self) -> str:
        return (
            f"{kilobytes(self.ram)} KB: {kilobytes(self.arena)} for the arena, "
            f"{kilobytes(self.arrays)} for the input and outputs, "
            f"and {kilobytes(self.stack)} for the stack"
        )


def budget_of(network: Network, shape: Shape) -> Budget:
    data = footprint(network, shape)
    # Each label has an end and an address.
    labels = sum(len(label.encode(errors="replace")) + 5 for label in network.labels or ())
    return Budget(data.constants + labels, _CODE, data.arena, data.input + data.outputs, _STACK)


def kilobytes(count: int) -> str:
    """Of 1,000 bytes, rounded up."""
    return f"{math.ceil(count / 1000):,}"
