"""What the callback prints at the start of a run."""

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_prom.conversion import Scheme
from lightning_prom.conversion.inspection import is_resnet
from lightning_prom.cost import estimate_cost
from lightning_prom.errors import PROMError, listing
from lightning_prom.layer_state import GUESSED
from lightning_prom.layers import PReLU, QuantLayer
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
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
    return [*lines, _cost(module, found.networks)]


def _cost(module: LightningModule, networks: list[nn.Module]) -> str:
    network = networks[0] if len(networks) == 1 else module
    try:
        return str(estimate_cost(network, _input_size(module, network)))
    except PROMError:
        return "for the size and the energy, set example_input_array or call estimate_cost"


def _input_size(module: LightningModule, network: nn.Module) -> tuple[int, ...]:
    if isinstance(module.example_input_array, Tensor):
        return tuple(module.example_input_array.shape[1:])
    data = getattr(module.trainer, "datamodule", None)
    preprocessing = getattr(data, "preprocessing", None) or describe(network).preprocessing
    if isinstance(preprocessing, Preprocessing):
        return preprocessing.input_size
    channels = next((m.in_channels for m in network.modules() if isinstance(m, nn.Conv2d)), 3)
    return (channels, 224, 224)
