"""Hooks for a network that is about to load a state dict. Pickled models name them."""

from typing import Any

from torch import nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.layer_state import KEPT, MAY_STAY_FLOAT, RULE_KEY
from lightning_prom.layers import RELUS, PReLU, QuantLayer, make_float, make_prelu, quantized_layers


def follow_activations(model: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A variant's sets differ in having ReLUs or PReLUs, and a state dict may come from any."""
    layer = None  # the one before, if the state dict has it as a quantized layer
    for name, module in model.named_modules():
        has_slope = f"{prefix}{name}.weight" in state
        if isinstance(module, QuantLayer):
            layer = module if f"{prefix}{name}.{RULE_KEY}" in state else None
        elif layer is not None and has_slope and type(module) in RELUS:
            make_prelu(module, 0.0, like=layer.weight)
        elif layer is not None and not has_slope and isinstance(module, PReLU):
            del module.weight
            kind: Any = nn.ReLU6 if "max_val" in vars(module) else nn.ReLU
            module.__class__, vars(module)[KEPT] = kind, True


def follow_float_layers(model: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Before loading. A marked layer that was trained in float beside quantized ones is undone."""
    starts = {layer: prefix + f"{name}.".lstrip(".") for name, layer in quantized_layers(model)}
    if any(start + RULE_KEY in state for start in starts.values()):
        for layer, start in starts.items():
            is_float = start + "weight" in state and start + RULE_KEY not in state
            if is_float and MAY_STAY_FLOAT in vars(layer):
                make_float(layer)


def refuse_another_scheme(model: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Before loading. A layer alone cannot tell a float state dict from one that left it float."""
    layers = {name: prefix + f"{name}.".lstrip(".") for name, _ in quantized_layers(model)}
    rounded = {name for name, start in layers.items() if start + RULE_KEY in state}
    loaded = [name for name, start in layers.items() if start + "weight" in state]
    slopes = [name for name, module in model.named_modules() if isinstance(module, PReLU)]
    left = [name for name in loaded if name not in rounded]
    relus = [name for name in slopes if f"{prefix}{name}.weight" not in state]
    if not rounded or not (left or (relus and len(loaded) == len(layers))):
        return
    converted = rounded | (set(slopes) - set(relus))
    no_slopes = bool(slopes) and relus == slopes
    exclude = _outermost(left if no_slopes else left + relus, converted)
    arguments = ["prelu=False"] * no_slopes + [f"exclude={exclude}"] * bool(exclude)
    raise PROMError(
        f"The state dict was trained with {listing(left + relus)} left as they were, and here "
        f"they are converted. Convert {type(model).__name__} with the scheme of that run: "
        f"Scheme({', '.join(arguments)})."
    )


def _outermost(names: list[str], others: set[str]) -> list[str]:
    """The shortest names that cover these modules and none of the others."""

    def lineage(name: str) -> list[str]:
        return [name.rsplit(".", cut)[0] for cut in range(name.count("."), -1, -1)]

    taken = {part for name in others for part in lineage(name)}
    return [*dict.fromkeys(next(p for p in lineage(name) if p not in taken) for name in names)]
