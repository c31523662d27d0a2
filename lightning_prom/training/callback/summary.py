"""What the callback prints at the start of a run."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_prom.conversion import Scheme
from lightning_prom.conversion.inspection import is_resnet
from lightning_prom.cost import estimate_cost
from lightning_prom.errors import PROMError, listing
from lightning_prom.layer_state import GUESSED
from lightning_prom.layers import PReLU, QuantLayer
from lightning_prom.training.callback import converting


def summarize(module: LightningModule, found: converting.Parts, scheme: Scheme | None) -> list[str]:
    """What had to be inferred comes with the argument that overrides it."""
    parts = {part for network in found.networks for part in network.modules()}
    rules = [part.rule for part in parts if isinstance(part, QuantLayer)]
    ternary = sum(rule.is_ternary for rule in rules)
    slopes = sum(isinstance(part, PReLU) for part in parts)
    lines = [f"{ternary} ternary layers, {len(rules) - ternary} int8 layers, {slopes} PReLUs"]
    lines += [
        f"ternary layers with {terms} terms a weight: {count}"
        for terms, count in sorted(Counter(rule.terms for rule in rules).items())
        if terms > 1
    ]
    if not slopes and (scheme or Scheme()).prelu is None and any(map(is_resnet, parts)):
        lines.append(
            "ReLUs are kept, as in the paper's ResNets. For PReLUs, use Scheme(prelu=True)"
        )
    if heads := [name for name, m in module.named_modules() if GUESSED in vars(m)]:
        lines.append(
            f"1×1 convolutions that give the outputs are int8, not ternary: {listing(heads)}. "
            "To choose these yourself, use Scheme(int8_pointwise=[...])"
        )
    lines += [
        f"{name} is frozen, so it stays in float. To quantize it, call convert(self.{name})"
        for name in found.frozen_float
    ]
    left = [
        name
        for name, part in module.named_modules()
        if isinstance(part, nn.modules.conv._ConvNd | nn.Linear)
        and not isinstance(part, QuantLayer)
        and name.partition(".")[0] not in found.frozen_float
    ]
    if left:
        lines.append(f"layers that stay in float: {listing(left)}")
    return lines + [
        f"{name} is treated as a moving average, and is quantized with its network. To keep it in "
        f"float, use Scheme(exclude=['{name}'])"
        for name in found.averages
    ]


def price(
    module: LightningModule, networks: Sequence[nn.Module], inputs: Mapping[Any, Any]
) -> list[str]:
    """The size and the energy of each network, for the input that it got in a training step."""
    example = module.example_input_array if len(networks) == 1 else None
    names = {part: f"{name}: " for name, part in module.named_modules() if len(networks) > 1}
    return [names.get(net, "") + _cost(net, inputs.get(net, example)) for net in networks]


def _cost(network: nn.Module, batch: object) -> str:
    if isinstance(batch, Tensor):
        with contextlib.suppress(PROMError):  # it takes more than this one input
            return str(estimate_cost(network, tuple(batch.shape[1:])))
    return "for its size and energy, call estimate_cost(network, input_size)"
