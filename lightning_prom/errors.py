"""The error and the warning that this package raises on purpose."""

import difflib
import importlib
import math
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from types import ModuleType


class PROMError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class PROMWarning(UserWarning):
    """The work goes on, but perhaps not as the caller expects."""


def warn(message: str) -> None:
    warnings.warn(message, PROMWarning, stacklevel=3)


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or some valid names if none is near."""
    valid = list(valid)
    if nearest := difflib.get_close_matches(name, valid, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from {listing(valid, most=12)}."


def listing(names: Iterable[str], most: int = 5) -> str:
    """Names joined by commas, cut short after `most`."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_choice(name: str, value: object, valid: Collection[str]) -> None:
    if value not in valid:
        raise PROMError(f"There is no {name} '{value}'. {suggest(str(value), valid)}")


def check_number(
    name: str, value: object, least: float, most: float = math.inf, whole: bool = False
) -> None:
    kind = Integral if whole else Real
    if isinstance(value, bool) or not isinstance(value, kind) or not least <= float(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise PROMError(f"{name} must be a {'whole ' * whole}number {bounds}, not {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PROMError(
            f"This needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f"pip install 'lightning-prom[{extra}]'"
        ) from error
