"""Plans a network with fixed scales for csrc/integer.c, the engine for CPUs without vectors.

lowering.py decides how each value is stored, and kernels.py makes a step of each operator, with
dense.py for the weights and rescaling.py for the multipliers. schedule.py orders the rows and
places the maps. program.py writes all that down for C.
"""

from lightning_prom.runtime.integer.floats import FloatProgram
from lightning_prom.runtime.integer.program import IntegerProgram, fits_integer_engine

__all__ = ["FloatProgram", "IntegerProgram", "fits_integer_engine"]
