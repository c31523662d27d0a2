"""What the callback prints at the start of a run."""

import contextlib
from collections.abc import Mapping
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
    if not slopes and (scheme or Scheme()).prelu is None and any(map(is_resnet, parts)):
        lines.append("a ResNet keeps its ReLUs; Scheme(prelu=True) would replace them")
    if heads := [name for name, m in module.named_modules() if GUESSED in vars(m)]:
        lines.append(f"taken to end a head: {listing(heads)}; Scheme(int8_pointwise=[...]) chooses")

    for name in found.left_frozen:
        lines.append(f"left in float: {name} (frozen); convert(self.{name}) would round it too")
    left = [
        name
        for name, part in module.named_modules()
        if isinstance(part, nn.modules.conv._ConvNd | nn.Linear)
        and not isinstance(part, QuantLayer)
        and name.partition(".")[0] not in found.left_frozen
    ]
    if left:
        lines.append(f"left in float: {listing(left)}")
    copies = {average.copy for average in converting.followers_of(module.trainer, module, scheme)}
    lines += [
        f"{name} is taken for a moving average; Scheme(exclude=['{name}']) would leave it alone"
        for name, child in module.named_children()
        if copies.intersection(child.modules())
    ]
    return lines


def price(
    module: LightningModule, networks: list[nn.Module], inputs: Mapping[Any, Any]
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
