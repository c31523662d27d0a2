"""The weights that a training run starts from."""

from pathlib import Path
from typing import Any

import safetensors.torch
import torchvision
from torch import Tensor, nn

from lightning_prom import convert
from lightning_prom.errors import PROMError, import_extra, listing
from lightning_prom.export.packing.container import is_packed
from lightning_prom.layers import RULE_KEY
from lightning_prom.models.architectures import (
    build,
    check_name,
    find_head,
    replace_head,
    silence_residual_branches,
)
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.classifier import CHECKPOINT_KEY
from zoo.loading import is_checkpoint, load, read_torch_file
from zoo.registry import list_models


def starting_point(
    name: str | None, weights: str | None, classes: list[str], zero_init_residual: bool = False
) -> tuple[nn.Module, str]:
    """A network with one output for each class, and a phrase that says what its weights are."""
    if weights is None:
        return _from_scratch(name, len(classes), zero_init_residual)
    path = Path(weights).expanduser()
    if name is not None and path.is_file() and (state := _plain_state_dict(path)) is not None:
        return _from_state_dict(name, state, path, len(classes)), f"the state dict {path}"
    if weights.startswith(("timm/", "torchvision/")) and not path.exists():
        return _from_library(weights, len(classes)), f"the pretrained float weights of {weights}"

    model = load(weights)
    known = describe(model)
    if name not in (None, known.architecture):
        raise PROMError(f"{weights} is a {known.architecture}, not a {name}. Leave out --model.")
    origin = f"the weights of {known.name or weights}"
    if known.classes == tuple(classes):
        return model, origin
    replace_head(model, len(classes))
    return model, f"{origin}, with a new head for {len(classes)} classes"


def _from_scratch(name: str | None, num_classes: int, silent: bool) -> tuple[nn.Module, str]:
    if name is None:
        raise PROMError("Say what to train: --model NAME from scratch, or --weights NAME_OR_FILE.")
    model = build(name, num_classes)
    if silent:
        silence_residual_branches(model)
    attach(model, Description(architecture=name))
    has_weights = name in list_models(pretrained=True)
    return model, "random weights" + f" (--weights {name} would use trained ones)" * has_weights


def _from_library(name: str, num_classes: int) -> nn.Module:
    check_name(name)
    library, _, short = name.partition("/")
    try:
        model, settings = (_from_timm if library == "timm" else _from_torchvision)(
            short, num_classes
        )
    except (OSError, RuntimeError) as error:
        raise PROMError(
            f"Cannot get the weights of {name}: {error}. Check the name and the connection, or "
            f"download them yourself and pass --model {name} --weights FILE."
        ) from error
    size, mean, std = settings
    preprocessing = Preprocessing(size, size, mean, std)
    attach(model, Description(architecture=name, preprocessing=preprocessing, base=name))
    return model


def _from_timm(name: str, num_classes: int) -> tuple[nn.Module, Any]:
    model = import_extra("timm", "timm").create_model(
        name, pretrained=True, num_classes=num_classes
    )
    config = model.pretrained_cfg
    return model, (config["input_size"][-1], config["mean"], config["std"])


def _from_torchvision(name: str, num_classes: int) -> tuple[nn.Module, Any]:
    weights = torchvision.models.get_model_weights(name).DEFAULT
    model = torchvision.models.get_model(name, weights=weights)
    replace_head(model, num_classes)
    transform = weights.transforms()
    return model, (transform.crop_size[0], transform.mean, transform.std)


def _plain_state_dict(path: Path) -> dict[str, Tensor] | None:
    """None for a file that `load` reads."""
    if is_packed(path):
        return None
    if path.suffix == ".safetensors" and not is_checkpoint(path):
        try:
            return safetensors.torch.load_file(path)
        except safetensors.SafetensorError as error:
            raise PROMError(f"Cannot load {path}: {error}. Download it again.") from error
    content = read_torch_file(path)
    if not isinstance(content, dict):
        raise PROMError(
            f"{path} holds no state dict. Save one with torch.save(model.state_dict())."
        )
    if CHECKPOINT_KEY in content:
        return None
    return content.get("state_dict") or content.get("model") or content


def _from_state_dict(
    name: str, state: dict[str, Tensor], path: Path, num_classes: int
) -> nn.Module:
    model = build(name, num_classes)
    if any(key.endswith(RULE_KEY) for key in state):
        convert(model)
    # Wrappers such as DDP or a LightningModule put their own name before every key.
    first = next(iter(model.state_dict()))
    prefix = min(
        (key.removesuffix(first) for key in state if key.endswith(first)), key=len, default=""
    )
    state = {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }

    head = next(key for key, module in model.named_modules() if module is find_head(model))
    state |= {key: value for key, value in model.state_dict().items() if key.startswith(f"{head}.")}
    try:
        result = model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise PROMError(f"{path} does not fit {name}: {detail} Check --model.") from error
    if wrong := [*result.missing_keys, *result.unexpected_keys]:
        raise PROMError(
            f"{path} does not fit {name}: {listing(wrong)} are in only one. Check --model."
        )
    attach(model, Description(architecture=name, base=path.name))
    return model
