"""The layers that may stay in float although no Scheme says so, since stored weights have them so.

Up to version 0.2.0, no Conv1d and no Linear of timm's was converted. And a layer that reads the
network's input stays float if training finds that it cannot be rounded: see raw_inputs.py.
"""

from collections.abc import Collection, Iterable
from typing import TypeGuard

from torch import nn

from lightning_prom.conversion.inspection import is_timms_linear, pads_as_tensorflow
from lightning_prom.layer_state import KEPT, MAY_STAY_FLOAT, STAYS_FLOAT
from lightning_prom.layers import CONVS, QuantLayer
from lightning_prom.load_hooks import follow_float_layers

BY_CHOICE = "by choice"
"""The value of the mark KEPT, unless stored weights or a pickle of version 0.2.0 decided."""


def may_read_the_input(modules: Iterable[nn.Module]) -> list[nn.Module]:
    """The first convolution, and any other that could take its input or a part of that."""
    convs = [module for module in modules if isinstance(module, CONVS)]
    return [conv for conv in convs if conv.in_channels <= convs[0].in_channels]


def stays_float(module: nn.Module) -> bool:
    is_stored_so = vars(module).get(KEPT) is True and _was_never_converted(module)
    return is_stored_so or STAYS_FLOAT in vars(module)


def may_go_back(module: nn.Module) -> TypeGuard[QuantLayer]:
    return isinstance(module, QuantLayer) and MAY_STAY_FLOAT in vars(module)


def allow_float(
    model: nn.Module, layers: Iterable[nn.Module], first: Collection[nn.Module]
) -> None:
    """Before these are converted: let weights that have one of them in float be loaded."""
    new = (m for m in layers if not isinstance(m, QuantLayer) and not pads_as_tensorflow(m))
    marked = {layer for layer in new if layer in first or _was_never_converted(layer)}
    for layer in marked:
        vars(layer)[MAY_STAY_FLOAT] = True
    # A LightningModule's network may also load its weights alone.
    for part in (model, *model.children()) if hasattr(model, "training_step") else [model]:
        if not marked.isdisjoint(part.modules()):
            part.register_load_state_dict_pre_hook(follow_float_layers)


def _was_never_converted(module: nn.Module) -> bool:
    """Up to version 0.2.0."""
    return isinstance(module, nn.Conv1d) or is_timms_linear(module)
