"""The weights that a training run starts from, or learns from."""

from dataclasses import replace
from pathlib import Path

import torchvision
from torch import nn

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.models.architectures import (
    build,
    check_name,
    identify,
    replace_head,
    silence_residual_branches,
)
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.pretrained import facts_of, facts_of_torchvision
from lightning_prom.transfer.inheritance import are_related, inherit
from zoo.loading import load
from zoo.registry import list_models
from zoo.state_dicts import foreign_content, network_from


def starting_point(
    name: str | None, weights: str | None, classes: list[str], zero_init_residual: bool = False
) -> tuple[nn.Module, str]:
    """A network with one output for each class, and a phrase that says what its weights are."""
    if weights is None:
        return _from_scratch(name, len(classes), zero_init_residual)
    model = trained_network(weights, name, needs_head=False)
    origin = f"the weights of {describe(model).name or weights}"
    if name is not None and (heir := as_architecture(model, name, weights)) is not model:
        model, origin = heir, f"{origin}, inherited by {name}"
    if describe(model).classes == tuple(classes):
        return model, origin
    replace_head(model, len(classes))
    return model, f"{origin}, with a new head for {len(classes)} classes"


def trained_network(source: str, architecture: str | None, needs_head: bool = True) -> nn.Module:
    """From what `zoo.load` takes, timm/NAME, torchvision/NAME, or a state dict's file.

    Only a state dict needs the `architecture`.
    """
    path = Path(source).expanduser()
    if source.startswith(("timm/", "torchvision/")) and not path.exists():
        return _from_library(source)
    if architecture is None or (content := foreign_content(path)) is None:
        return load(source)
    model = network_from(content, architecture, path, needs_head)
    known = facts_of(model).preprocessing  # timm records it for the architecture
    attach(model, Description(architecture=architecture, preprocessing=known, base=path.name))
    return model


def as_architecture(model: nn.Module, name: str, source: str) -> nn.Module:
    """The network itself if it has that architecture, or else an heir that has it."""
    facts = describe(model)
    if name == facts.architecture:
        return model
    if identify(model, name) == name:  # one architecture under two names
        attach(model, replace(facts, architecture=name))
        return model
    heir = build(name)
    if not are_related(model, heir):
        raise PROMError(
            f"{source} is a {facts.architecture}, from which a {name} cannot inherit. Leave out "
            f"--model, or use prom distill --teacher {source} --model {name}."
        )
    return inherit(model, heir)


def _from_scratch(name: str | None, num_classes: int, silent: bool) -> tuple[nn.Module, str]:
    if name is None:
        raise PROMError("Say what to train: --model NAME from scratch, or --weights NAME_OR_FILE.")
    model = build(name, num_classes)
    if silent:
        silence_residual_branches(model)
    attach(model, Description(architecture=name))
    has_weights = name in list_models(pretrained=True)
    return model, "random weights" + f" (--weights {name} would use trained ones)" * has_weights


def _from_library(name: str) -> nn.Module:
    check_name(name)
    library, _, short = name.partition("/")
    try:
        if library == "timm":
            model = import_extra("timm", "timm").create_model(short, pretrained=True)
            facts = replace(facts_of(model), architecture=name)
        else:
            weights = torchvision.models.get_model_weights(short).DEFAULT
            model = torchvision.models.get_model(short, weights=weights)
            facts = facts_of_torchvision(name, weights)
    except (OSError, RuntimeError) as error:
        raise PROMError(
            f"Cannot get the weights of {name}: {error}. Check the name and the connection, or "
            f"download them yourself and give that file with {name} as its architecture."
        ) from error
    attach(model, facts)
    return model.eval()
