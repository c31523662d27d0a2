"""From a packed file to a network."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, apply_scheme
from lightning_prom.conversion.inspection import uncompiled, wholly_uncompiled
from lightning_prom.conversion.staying_float import may_go_back
from lightning_prom.errors import PROMError, check_number, listing
from lightning_prom.export.packing.fixed_scales import remember_scales
from lightning_prom.export.packing.tensors import layers_of, layout_of, plain_tensors, tensors_of
from lightning_prom.files import PathLike
from lightning_prom.layer_state import FACTORS_KEY
from lightning_prom.layers import QuantLayer, make_float, quantized_layers
from lightning_prom.models.architectures import load_tensors, skeleton
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.runtime import container
from lightning_prom.runtime.container import MAX_CLASSES
from lightning_prom.runtime.trits import Trits


def load_packed(path: PathLike, model: nn.Module | None = None) -> nn.Module:
    """Read a packed file into a network that is in eval mode, has `.info` and can be trained on.

    A known architecture rebuilds itself. For any other pass `model`, float or converted; an error
    leaves it as it was.
    """
    path = Path(path).expanduser()
    return unpack(container.read(path), path, model)


def unpack(file: container.PackedFile, path: PathLike, model: nn.Module | None) -> nn.Module:
    """`path` is the file's name in errors."""
    metadata = file.metadata
    with container.reported(path):
        tensors = tensors_of(file)
        description, scheme = Description.from_dict(metadata), Scheme(**metadata["scheme"])
    if model is None and description.architecture is None:
        raise PROMError(
            f"Cannot load {path}: its architecture is not one that can be built by name. "
            "In Python, call load_packed(path, model=YourNetwork()), and go on from there."
        )
    remedy = container.GET_IT_AGAIN if model is None else "Pass the network that it was saved from"
    with container.reported(path, remedy):
        if model is None:
            check_number("num_classes", metadata["num_classes"], 1, MAX_CLASSES, whole=True)
            target = skeleton(str(description.architecture), metadata["num_classes"], scheme)
        else:
            # Early files keep torch.compile's wrappers around parts in their tensors' names.
            unwrap = uncompiled if any("_orig_mod." in n for n in tensors) else wholly_uncompiled
            target = copy.deepcopy(unwrap(model))  # a rehearsal, in case they do not fit
            apply_scheme(target, scheme, stored=True)
        _follow_float_layers(target, metadata["layers"])
        state = _state_for(target, tensors, metadata["layers"])
        if description.labels and metadata["num_classes"] not in (None, len(description.labels)):
            raise PROMError("it does not have one label for each class")

    if model is not None:
        target = unwrap(model)
        apply_scheme(target, scheme, stored=True)
        _follow_float_layers(target, metadata["layers"])
    _load(target, state)
    loaded = target if model is None else model
    attach(loaded, description)
    remember_scales(loaded, metadata)
    return loaded.eval()


def _follow_float_layers(model: nn.Module, quantized: Any) -> None:
    """The scheme in a file of version 0.2.0 does not name the Conv1d layers, which were float."""
    for name, layer in quantized_layers(model):
        if may_go_back(layer) and name not in quantized:
            make_float(layer)


def _load(module: nn.Module, state: dict[str, Tensor]) -> None:
    """A child at a time, since PyTorch searches all of a module's tensors for each child's."""
    parts: dict[str, dict[str, Tensor]] = {name: {} for name in module._modules}
    kind = type(module)
    has_own_way = (
        kind.load_state_dict is not nn.Module.load_state_dict
        or kind._load_from_state_dict is not nn.Module._load_from_state_dict
        or module._load_state_dict_pre_hooks
        or module._load_state_dict_post_hooks
    )
    if has_own_way or not all(key.partition(".")[0] in parts for key in state):
        load_tensors(module, state)
        return
    for key, tensor in state.items():
        name, _, rest = key.partition(".")
        parts[name][rest] = tensor
    for name, part in parts.items():
        if part:
            _load(module.get_submodule(name), part)


def _state_for(model: nn.Module, tensors: dict[str, Tensor], layouts: Any) -> dict[str, Tensor]:
    layers, plain = layers_of(model), plain_tensors(model)
    for name, layer in layers.items():  # which has input factors if the file gives it some
        plain.pop(name + FACTORS_KEY, None)
        if name + FACTORS_KEY in tensors:
            plain[name + FACTORS_KEY] = torch.empty(layer.input_channels)
    expected = {*plain, *(name + part for name in layers for part in ("codes", "scale"))}
    if missing := sorted(expected - tensors.keys()):
        raise PROMError(f"it lacks the tensors {listing(missing)}")
    if extra := sorted(tensors.keys() - expected):
        raise PROMError(f"it has tensors that the network lacks: {listing(extra)}")

    state = {name: tensors[name] for name in plain}
    for name, tensor in state.items():
        _check_shape(name, list(tensor.shape), list(plain[name].shape))
    for name, layer in layers.items():
        _check_shape(f"{name}weight", layouts[name[:-1]], layout_of(layer))
        state[f"{name}weight"] = _weight(
            name, layer, tensors[f"{name}codes"], tensors[f"{name}scale"]
        )
    return state


def _weight(name: str, layer: QuantLayer, codes: Tensor, scale: Tensor) -> Tensor:
    shape = layer.weight.shape
    if layer.rule.is_ternary:
        codes = torch.from_numpy(np.asarray(Trits(codes.numpy(), tuple(shape), layer.rule.terms)))
    _check_shape(f"{name}codes", (codes.dtype, list(codes.shape)), (torch.int8, list(shape)))
    if scale.shape not in ((1,), shape[:1]) or not (scale.isfinite() & (scale > 0)).all():
        raise PROMError(f"{name}scale is not one positive number for each output channel")
    scale = scale.float().view(-1, *[1] * (len(shape) - 1))
    return spread(latent_weights(codes, scale, layer.rule), layer.rule)


def _check_shape(name: str, stored: object, needed: object) -> None:
    if stored != needed:
        raise PROMError(f"{name} is {stored} in the file but {needed} in the network")
