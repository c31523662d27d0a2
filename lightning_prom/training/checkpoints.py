"""What `ImageClassifier` adds to a checkpoint, so that the network can be rebuilt from it."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from torch import nn

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.conversion.inspection import uncompiled_name, wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layer_state import HINT_KEY
from lightning_prom.models.description import Description

CHECKPOINT_KEY = "lightning_prom"
CHECKPOINT_VERSION = 1


def record(checkpoint: dict[str, Any], model: nn.Module, description: Description) -> None:
    """Names are stored as they are without torch.compile, which puts a wrapper in each."""
    scheme = asdict(found) if (found := scheme_of(wholly_uncompiled(model))) else None
    checkpoint[CHECKPOINT_KEY] = {
        "version": CHECKPOINT_VERSION,
        "scheme": scheme,
        **description.to_dict(),
    }
    _rename(checkpoint["state_dict"], uncompiled_name)


def check_version(stored: dict[str, Any]) -> None:
    if stored["version"] > CHECKPOINT_VERSION:
        raise PROMError(
            f"The checkpoint has format version {stored['version']}, and this release reads "
            f"up to {CHECKPOINT_VERSION}. Upgrade lightning-prom."
        )


def convert_as_stored(model: nn.Module, stored: dict[str, Any]) -> None:
    if scheme := stored["scheme"]:
        apply_scheme(model, Scheme(**scheme), stored=True)


def rename_weights(checkpoint: dict[str, Any], module: nn.Module) -> None:
    """Spell the keys as this module does, whichever of the two was compiled."""
    for key in [key for key in checkpoint["state_dict"] if HINT_KEY in key]:
        del checkpoint["state_dict"][key]  # advice for modules that cannot convert themselves
    spellings = {uncompiled_name(key): key for key in module.state_dict()}
    _rename(checkpoint["state_dict"], lambda key: spellings.get(uncompiled_name(key), key))


def _rename(state: dict[str, Any], new_name: Callable[[str], str]) -> None:
    for key in list(state):  # in place, since the dict carries the layers' versions as an attribute
        state[new_name(key)] = state.pop(key)
