"""Bits per weight and energy per operation, for each number format.

The energies are those of Horowitz (ISSCC 2014) and Zhang et al. (PokeBNN, 2022). As in the PROM
paper, int4 is taken as half of int8, and int2 as half of int4.
"""

from typing import NamedTuple


class Format(NamedTuple):
    bits: int
    add_fj: dict[int, float]  # femtojoules, by process node in nanometres
    multiply_fj: dict[int, float]


FORMATS = {
    "float32": Format(32, {45: 900, 7: 380}, {45: 3700, 7: 1310}),
    "float16": Format(16, {45: 400, 7: 160}, {45: 1100, 7: 340}),
    "int8": Format(8, {45: 30, 7: 7}, {45: 200, 7: 70}),
    "int4": Format(4, {45: 15, 7: 3.5}, {45: 100, 7: 35}),
    "int2": Format(2, {45: 7.5, 7: 1.75}, {45: 50, 7: 17.5}),
    "ternary": Format(2, {45: 30, 7: 7}, {45: 0, 7: 0}),  # adds int8 activations
}

INT32_ADD_FJ = {45: 100, 7: 30}

UNIFORM_FORMATS = ("float32", "float16", "int8", "int4", "int2")
"""The formats in which a whole network can be priced."""
