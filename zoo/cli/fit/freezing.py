"""What `prom fit --freeze` keeps as it is."""

import warnings
from fnmatch import fnmatchcase

from torch import nn

from lightning_prom.errors import PROMError, suggest
from lightning_prom.models.architectures import find_head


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
