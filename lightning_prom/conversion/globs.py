"""Find the modules that a Scheme's globs name."""

import glob
from collections.abc import Sequence
from fnmatch import fnmatchcase

from torch import nn

from lightning_prom.conversion.inspection import uncompiled_name
from lightning_prom.errors import PROMError, suggest


def matching(model: nn.Module, patterns: Sequence[str], field: str) -> set[nn.Module]:
    """The named modules and all inside them. `field` is for the error if one names nothing."""
    found: set[nn.Module] = set()
    names = _by_name(model)
    for pattern in patterns:
        if not (matches := _named(names, pattern)):
            raise PROMError(
                f"The {field} pattern '{pattern}' matches no module. "
                + suggest(pattern, filter(None, names))
            )
        found.update(inner for module in matches for inner in module.modules())
    return found


def spelled_out(model: nn.Module, patterns: Sequence[str]) -> list[str]:
    """A glob may name a layer as one of a LightningModule's networks does: "fc" for "net.fc"."""
    names, children = _by_name(model), [glob.escape(name) for name, _ in model.named_children()]

    def spelled(pattern: str) -> list[str]:
        inside = [full for child in children if _named(names, full := f"{child}.{pattern}")]
        return [pattern] if _named(names, pattern) or not inside else inside

    return [full for pattern in patterns for full in spelled(pattern)]


def _by_name(model: nn.Module) -> dict[str, list[nn.Module]]:
    names: dict[str, list[nn.Module]] = {}
    for name, module in model.named_modules(remove_duplicate=False):
        names.setdefault(uncompiled_name(name), []).append(module)
    return names


def _named(names: dict[str, list[nn.Module]], pattern: str) -> list[nn.Module]:
    pattern = uncompiled_name(pattern)
    if pattern == glob.escape(pattern):  # a stored scheme may have thousands of plain names
        return names.get(pattern, [])
    return [module for name in names if fnmatchcase(name, pattern) for module in names[name]]
