"""What `ImageClassifier` adds to a checkpoint, so that the network can be rebuilt from it."""

from collections.abc import Callable
from typing import Any

from torch import nn

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.conversion.inspection import uncompiled_name, wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layer_state import HINT_KEY
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach

CHECKPOINT_KEY = "lightning_prom"
CHECKPOINT_VERSION = 1


def record(checkpoint: dict[str, Any], model: nn.Module, description: Description) -> None:
    """Names are stored as they are without torch.compile, which puts a wrapper in each."""
    scheme = found.to_dict() if (found := scheme_of(wholly_uncompiled(model))) else None
    checkpoint[CHECKPOINT_KEY] = {
        "version": CHECKPOINT_VERSION,
        "scheme": scheme,
        **description.to_dict(),
    }
    _rename(checkpoint["state_dict"], uncompiled_name)


def prepare_to_load(checkpoint: dict[str, Any], module: nn.Module, model: nn.Module) -> None:
    """Convert the module's network as it was saved, and describe it once it has its weights."""
    stored, state = checkpoint[CHECKPOINT_KEY], checkpoint["state_dict"]
    if stored["version"] > CHECKPOINT_VERSION:
        raise PROMError(
            f"The checkpoint has format version {stored['version']}, and this release reads "
            f"up to {CHECKPOINT_VERSION}. Upgrade lightning-prom."
        )
    if stored["scheme"]:
        apply_scheme(model, Scheme(**stored["scheme"]), stored=True)
    for key in [key for key in state if HINT_KEY in key]:
        del state[key]  # advice for modules that cannot convert themselves
    spellings = {uncompiled_name(key): key for key in module.state_dict()}  # it may be compiled
    _rename(state, lambda key: spellings.get(uncompiled_name(key), key))

    def describe_loaded_weights(*_: Any) -> None:
        attach(model, Description.from_dict(stored))
        hook.remove()

    hook = module.register_load_state_dict_post_hook(describe_loaded_weights)


def _rename(state: dict[str, Any], new_name: Callable[[str], str]) -> None:
    for key in list(state):  # in place, since the dict carries the layers' versions as an attribute
        state[new_name(key)] = state.pop(key)
