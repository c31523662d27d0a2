"""A private copy of a network, for code that takes it apart."""

import copy
from typing import Any

from torch import Tensor, nn

from lightning_prom.conversion.inspection import wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layers import is_converted


def snapshot(model: nn.Module) -> nn.Module:
    """A copy of a converted model: float32, on the CPU, in eval mode and without gradients."""
    if not isinstance(model, nn.Module):
        raise PROMError(
            f"Expected a torch.nn.Module, not a {type(model).__name__}. "
            "For a packed file, pass load_packed(path)."
        )
    if not is_converted(model):
        raise PROMError(
            f"{type(model).__name__} has no quantized layer. Train it with PROMCallback, "
            "or call convert(model) first."
        )
    model = wholly_uncompiled(model)
    # deepcopy refuses a tensor with a history, such as the weight that pruning leaves behind.
    copies: dict[int, Any] = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(model, copies).cpu().float().eval().requires_grad_(False)
