"""Which tensors a network has in its packed file."""

from typing import Any

import safetensors.torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.layer_state import HINT_KEY, RULE_KEY
from lightning_prom.layers import QuantLayer
from lightning_prom.runtime import container


def tensors_of(file: container.PackedFile) -> dict[str, Tensor]:
    try:
        return safetensors.torch.load(file.content)
    except safetensors.SafetensorError as error:
        raise PROMError(f"it is damaged ({error})") from error


def layers_of(model: nn.Module) -> dict[str, QuantLayer]:
    """By state-dict prefix. A layer that is shared appears under each of its names."""
    return {
        f"{name}." if name else "": module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, QuantLayer)
    }


def layout_of(layer: QuantLayer) -> dict[str, Any]:
    return {"rule": layer.rule.value, "shape": list(layer.weight.shape)}


def plain_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The state dict without what codes and scales stand for."""
    state = {key: value for key, value in model.state_dict().items() if HINT_KEY not in key}
    for name in layers_of(model):
        del state[name + RULE_KEY]
        if state.pop(f"{name}weight", None) is None:
            raise PROMError(
                f"The weight of '{name[:-1]}' is computed by a hook. If it is pruned, make that "
                "permanent with torch.nn.utils.prune.remove."
            )
    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        raise PROMError(f"A packed file holds only tensors, and {listing(others)} is not one.")
    return state
