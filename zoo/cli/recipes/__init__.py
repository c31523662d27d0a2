"""Named settings for `prom fit`. Each YAML file here maps names to settings."""

from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from lightning_prom.errors import check_choice


def names() -> list[str]:
    """Names that start with an underscore only hold what other recipes share."""
    return [name for name in _all() if not name.startswith("_")]


def load(name: str) -> dict[str, Any]:
    """A recipe's settings under dotted keys, such as "model.lr"."""
    check_choice("recipe", name, names())
    return _resolve(name)


def flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Join each section's name to its keys. Deeper mappings are values, such as a class_path."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict) and not prefix and "." not in str(key):
            flat |= flatten(value, f"{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _resolve(name: str) -> dict[str, Any]:
    own = flatten(_all()[name])
    settings: dict[str, Any] = {}
    for base in own.pop("extends", []):
        settings |= _resolve(base)
    return settings | own


@cache
def _all() -> dict[str, dict[str, Any]]:
    paths = sorted((p for p in files(__name__).iterdir() if p.name.endswith(".yaml")), key=str)
    return {k: v for path in paths for k, v in yaml.safe_load(path.read_text("utf-8")).items()}
