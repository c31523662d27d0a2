"""Make a CNN ternary: 1×1 convolutions get weights in {−1, 0, 1}, and all else int8."""

from lightning_prom.conversion import Scheme, convert
from lightning_prom.errors import PROMError, PROMWarning

__all__ = ["PROMError", "PROMWarning", "Scheme", "convert"]
