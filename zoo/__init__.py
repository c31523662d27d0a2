"""Pretrained PROM networks: list them, load them and publish your own."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zoo.loading import load
    from zoo.publishing import publish
    from zoo.registry import list_models

__all__ = ["list_models", "load", "publish"]

_HOMES = {"list_models": "zoo.registry", "load": "zoo.loading", "publish": "zoo.publishing"}


def __getattr__(name: str) -> Any:
    """Imports on first use, because the `prom` command lives here too and must start quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module 'zoo' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
