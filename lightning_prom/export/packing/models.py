"""Between a network and the tensors of its packed file."""

import copy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.cost import estimate_cost
from lightning_prom.errors import PROMError, check_number, listing
from lightning_prom.export.packing.sealing import seal
from lightning_prom.export.packing.steps import program_of
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.inspection import Watcher, uncompiled, wholly_uncompiled
from lightning_prom.layers import HINT_KEY, RULE_KEY, QuantLayer, quantized_layers
from lightning_prom.models.architectures import head_size, identify, load_tensors, skeleton
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime import container
from lightning_prom.runtime.steps import read_steps
from lightning_prom.runtime.trits import Trits, pack_trits

MAX_CLASSES = 200_000  # for a network that rebuilds itself


def save_packed(model: nn.Module, path: PathLike, *, labels: list[str] | None = None) -> Path:
    """Write a converted network with its ternary weights at five to a byte, and return the path.

    The file carries what `model.info` knows of the present weights. `labels` names the outputs.
    """
    description = describe(model)
    if labels is not None:
        description = replace(description, classes=labels, labels=labels)
        if len(labels) != head_size(model):
            raise PROMError(f"There are {len(labels)} labels for {head_size(model)} outputs.")
    return write_atomically(path, pack(model, description))


def pack(model: nn.Module, description: Description) -> bytes:
    """The content of a packed file."""
    model = wholly_uncompiled(model)
    if (scheme := scheme_of(model)) is None:
        raise PROMError(
            "Only a PROM network can be packed, and this one is float. "
            "Train it with PROMCallback(), or call warm_start(model, batches)."
        )
    layers, tensors = _layers(model), _plain_tensors(model)
    for name, layer in layers.items():
        codes, scale = layer.quantized_weight()
        codes = codes.to("cpu", torch.int8)
        if layer.rule.is_ternary:
            codes = torch.from_numpy(pack_trits(codes.numpy()))
        tensors[f"{name}codes"] = codes
        tensors[f"{name}scale"] = scale.flatten().float()
    if broken := [name for name, tensor in tensors.items() if tensor.isnan().any()]:
        raise PROMError(
            f"{listing(broken)} hold NaN, so training diverged. Lower the learning rate."
        )

    _refuse_bypassed_layers(model, description)
    description = replace(description, architecture=identify(model, description.architecture))
    metadata = {
        **replace(description, name=None).to_dict(),
        "num_classes": head_size(model),
        "scheme": asdict(scheme),
        **_cost(model, description),
        "layers": {name[:-1]: _layout(layer) for name, layer in layers.items()},
    }
    program = program_of(model)
    content = seal(tensors, metadata | {"program": program})
    if program is None or _is_readable(content):
        return content
    return seal(tensors, metadata | {"program": None})


def _is_readable(content: bytes) -> bool:
    """A program may be beyond the reader's limits, or name a tensor that the state dict omits."""
    file = container.parse(content)
    try:
        read_steps(file, file.metadata["program"])
    except PROMError:
        return False
    return True


def load_packed(path: PathLike, model: nn.Module | None = None) -> nn.Module:
    """Read a packed file into a network that is in eval mode, has `.info` and can be trained on.

    A known architecture rebuilds itself. For any other pass `model`, float or converted; an error
    leaves it as it was.
    """
    path = Path(path).expanduser()
    file = container.read(path)
    metadata = file.metadata
    with container.reported(path):
        tensors = _tensors_of(file)
        description, scheme = Description.from_dict(metadata), Scheme(**metadata["scheme"])
    if model is None and description.architecture is None:
        raise PROMError(
            f"Cannot load {path}: its architecture is not one that can be built by name. "
            "Call load_packed(path, model=YourNetwork())."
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
        state = _state_for(target, tensors, metadata["layers"])
        if description.labels and len(description.labels) != metadata["num_classes"]:
            raise PROMError("it does not have one label for each class")

    if model is not None:
        target = unwrap(model)
        apply_scheme(target, scheme, stored=True)
    load_tensors(target, state)
    loaded = target if model is None else model
    attach(loaded, description)
    return loaded.eval()


def _tensors_of(file: container.PackedFile) -> dict[str, Tensor]:
    try:
        return safetensors.torch.load(file.content)
    except safetensors.SafetensorError as error:
        raise PROMError(f"it is damaged ({error})") from error


def _layers(model: nn.Module) -> dict[str, QuantLayer]:
    """By state-dict prefix. A layer that is shared appears under each of its names."""
    return {
        f"{name}." if name else "": module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, QuantLayer)
    }


def _layout(layer: QuantLayer) -> dict[str, Any]:
    return {"rule": layer.rule.value, "shape": list(layer.weight.shape)}


def _plain_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The state dict without what codes and scales stand for."""
    state = {key: value for key, value in model.state_dict().items() if HINT_KEY not in key}
    for name in _layers(model):
        del state[name + RULE_KEY]
        if state.pop(f"{name}weight", None) is None:
            raise PROMError(
                f"The weight of '{name[:-1]}' is computed by a hook. If it is pruned, make that "
                "permanent with torch.nn.utils.prune.remove."
            )
    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        raise PROMError(f"A packed file holds only tensors, and {listing(others)} is not one.")
    return state


def _refuse_bypassed_layers(model: nn.Module, description: Description) -> None:
    """Conversion had to guess the input, and may have missed a direct use of a float weight."""
    try:
        watcher = Watcher(model, "meta")
        watcher.run([(1, *(description.preprocessing or Preprocessing()).input_size)])
    except Exception:  # the input is not always known here either
        return
    if names := [name for name, layer in quantized_layers(model) if layer in watcher.borrowed]:
        raise PROMError(
            f"The network uses the float weights of {listing(names)} directly, and a packed file "
            f"would lose them. Convert the float network with Scheme(exclude={names})."
        )


def _cost(model: nn.Module, description: Description) -> dict[str, Any]:
    """For readers of the file; `model.info` works these out afresh."""
    try:
        report = estimate_cost(model, (description.preprocessing or Preprocessing()).input_size)
    except PROMError:  # the input size is not known
        report = None
    names = ("input_size", "size_mb", "energy_uj_45nm", "energy_uj_7nm")
    return {name: getattr(report, name, None) for name in names}


def _state_for(model: nn.Module, tensors: dict[str, Tensor], layouts: Any) -> dict[str, Tensor]:
    layers, plain = _layers(model), _plain_tensors(model)
    expected = {*plain, *(name + part for name in layers for part in ("codes", "scale"))}
    if missing := sorted(expected - tensors.keys()):
        raise PROMError(f"it lacks the tensors {listing(missing)}")
    if extra := sorted(tensors.keys() - expected):
        raise PROMError(f"it has tensors that the network lacks: {listing(extra)}")

    state = {name: tensors[name] for name in plain}
    for name, tensor in state.items():
        _check_shape(name, list(tensor.shape), list(plain[name].shape))
    for name, layer in layers.items():
        _check_shape(f"{name}weight", layouts[name[:-1]], _layout(layer))
        state[f"{name}weight"] = _weight(
            name, layer, tensors[f"{name}codes"], tensors[f"{name}scale"]
        )
    return state


def _weight(name: str, layer: QuantLayer, codes: Tensor, scale: Tensor) -> Tensor:
    shape = layer.weight.shape
    if layer.rule.is_ternary:
        codes = torch.from_numpy(np.asarray(Trits(codes.numpy(), tuple(shape))))
    _check_shape(f"{name}codes", (codes.dtype, list(codes.shape)), (torch.int8, list(shape)))
    if scale.shape not in ((1,), shape[:1]) or not (scale.isfinite() & (scale > 0)).all():
        raise PROMError(f"{name}scale is not one positive number for each output channel")
    scale = scale.float().view(-1, *[1] * (len(shape) - 1))
    return spread(latent_weights(codes, scale, layer.rule), layer.rule)


def _check_shape(name: str, stored: object, needed: object) -> None:
    if stored != needed:
        raise PROMError(f"{name} is {stored} in the file but {needed} in the network")
