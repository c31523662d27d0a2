"""Turn a float network into a PROM network: `Scheme` says how, and `convert` does it."""

from lightning_prom.conversion.converting import apply_scheme, convert, scheme_of
from lightning_prom.conversion.scheme import Scheme, check_scheme

__all__ = ["Scheme", "apply_scheme", "check_scheme", "convert", "scheme_of"]
