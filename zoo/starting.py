"""The weights that a training run starts from."""

from torch import nn

from lightning_prom.architectures import build, silence_residual_branches
from lightning_prom.description import Description
from lightning_prom.errors import PROMError
from lightning_prom.info import attach


def starting_point(
    name: str | None, weights: str | None, classes: list[str], zero_init_residual: bool = False
) -> tuple[nn.Module, str]:
    """The network, and a phrase that says what its weights are."""
    if name is None:
        raise PROMError("Say what to train: --model NAME from scratch, or --weights NAME_OR_FILE.")
    model = build(name, len(classes))
    if zero_init_residual:
        silence_residual_branches(model)
    attach(model, Description(architecture=name))
    return model, "random weights"
