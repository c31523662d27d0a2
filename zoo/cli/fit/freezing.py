"""What `prom fit --freeze` keeps as it is."""

import warnings
from fnmatch import fnmatchcase

from torch import nn

from lightning_prom.conversion.inspection import float_layers
from lightning_prom.conversion.observing import evaluating
from lightning_prom.errors import PROMError, suggest
from lightning_prom.layers import is_converted
from lightning_prom.models.architectures import find_head
from lightning_prom.models.backbone import by_stride
from lightning_prom.ptq.families import module_names, trunk

_MOST_IMAGES = 10_000
_LAST_FROZEN_STRIDE = 8


def early_blocks(network: nn.Module, images: int) -> list[str]:
    """What a network that is trained as a ternary one keeps, while it learns new classes.

    These blocks take most of a step's time and memory, and gain nothing from so few images.
    """
    if images > _MOST_IMAGES or not is_converted(network) or float_layers(network):
        return []
    steps, names = trunk(network), module_names(network)
    with evaluating(network):
        stages = by_stride(steps) if steps else []
    early = (stage.layers for stage in stages if stage.stride <= _LAST_FROZEN_STRIDE)
    return [names[block] for blocks in early for block in blocks]


def freeze(network: nn.Module, globs: bool | list[str], weights: str | None) -> str:
    """True is all but the head. The result is a phrase for the share that still trains."""
    if weights is None:
        raise PROMError("--freeze would keep random weights. Add --weights, or leave it out.")
    modules = dict(network.named_modules())
    if isinstance(globs, bool):
        network.requires_grad_(False)
        (find_head(network) or network).requires_grad_()
    for pattern in globs if isinstance(globs, list) else []:
        if not (names := [name for name in modules if fnmatchcase(name, pattern)]):
            hint = suggest(pattern, filter(None, modules))
            raise PROMError(f"The --freeze pattern '{pattern}' matches no module. {hint}")
        for name in names:
            modules[name].requires_grad_(False)
    learning = sum(p.numel() for p in network.parameters() if p.requires_grad)
    if not learning:
        raise PROMError("--freeze leaves nothing to train. Name fewer modules.")
    network.eval()  # only what learns leaves this mode, so frozen norms keep their statistics
    warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
    return f"{learning:,} of its {sum(p.numel() for p in network.parameters()):,} parameters"
