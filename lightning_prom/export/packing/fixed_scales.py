"""A network that is loaded from a file with fixed scales keeps them until it is changed."""

import hashlib
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.conversion.inspection import uncompiled, wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.models.description import Description
from lightning_prom.runtime.steps import has_fixed_scales

_ATTRIBUTE = "_prom_fixed_scales"


def remember_scales(model: nn.Module, metadata: dict[str, Any]) -> None:
    """The model has just been loaded from the file with this metadata."""
    state = vars(uncompiled(model))
    state.pop(_ATTRIBUTE, None)
    if has_fixed_scales(metadata):
        kept = {key: metadata.get(key) for key in ("program", "preprocessing", "input_shape")}
        state[_ATTRIBUTE] = kept | {"weights": _digest(model)}


def remembered_scales(model: nn.Module, description: Description) -> dict[str, Any] | None:
    """The program with fixed scales that the present weights were loaded with, if any."""
    kept = vars(uncompiled(model)).get(_ATTRIBUTE)
    if kept is None or kept["weights"] != _digest(model):
        return None
    refuse_other_inputs(Description.from_dict(kept), description)
    return kept["program"]


def refuse_other_inputs(fixed_for: Description, wanted: Description) -> None:
    is_same_size = fixed_for.input_size == wanted.input_size
    if not is_same_size or fixed_for.preprocessing not in (None, wanted.preprocessing):
        raise PROMError(
            "The model's scales were fixed for its present preprocessing. Fix them anew, with "
            "calibrate=photos or --calibrate PHOTOS."
        )


def _digest(model: nn.Module) -> str:
    """As float32 on the CPU, so that moving the model changes nothing."""
    total = hashlib.sha256()
    for tensor in wholly_uncompiled(model).state_dict().values():
        if isinstance(tensor, Tensor):
            total.update(tensor.to("cpu", torch.float32).numpy(force=True).tobytes())
    return total.hexdigest()
