"""The weights that a training run starts from, as --model and --weights choose them."""

from dataclasses import replace

from torch import nn

from lightning_prom.errors import PROMError
from lightning_prom.models.architectures import (
    build,
    identify,
    replace_head,
    silence_residual_branches,
)
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.ptq.inheritance import are_related, inherit
from zoo.loading import load
from zoo.registry import list_models
from zoo.torch_files import NoHead


def starting_point(
    name: str | None, weights: str | None, classes: list[str], zero_init_residual: bool = False
) -> tuple[nn.Module, str]:
    """A network with one output for each class, and a phrase that says what its weights are."""
    if weights is None:
        return _from_scratch(name, len(classes), zero_init_residual)
    try:
        model = load(weights, architecture=name)
    except NoHead:
        model = load(weights, len(classes), architecture=name)
    origin = f"the weights of {describe(model).name or weights}"
    if name is not None and (network := as_architecture(model, name, weights)) is not model:
        model, origin = network, f"{origin}, inherited by {name}"
    if describe(model).classes == tuple(classes):
        return model, origin
    replace_head(model, len(classes))
    return model, f"{origin}, with a new head for {len(classes)} classes"


def as_architecture(model: nn.Module, name: str, source: str) -> nn.Module:
    """The network itself if it has that architecture, or else one that inherits its weights."""
    description = describe(model)
    if name == description.architecture:
        return model
    if identify(model, name) == name:  # one architecture under two names
        attach(model, replace(description, architecture=name))
        return model
    network = build(name)
    if not are_related(model, network):
        raise PROMError(
            f"{source} is a {description.architecture}, from which a {name} cannot inherit. "
            f"Leave out --model, or use prom distill --teacher {source} --model {name}."
        )
    return inherit(model, network)


def _from_scratch(name: str | None, num_classes: int, silent: bool) -> tuple[nn.Module, str]:
    if name is None:
        raise PROMError("Say what to train: --model NAME from scratch, or --weights NAME_OR_FILE.")
    model = build(name, num_classes)
    if silent:
        silence_residual_branches(model)
    attach(model, Description(architecture=name))
    has_weights = name in list_models(pretrained=True)
    return model, "random weights" + f" (--weights {name} would use trained ones)" * has_weights
