"""`model.info`: a network's Description, kept true as the network's weights change."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.conversion import scheme_of
from lightning_prom.conversion.inspection import is_trained, uncompiled, wholly_uncompiled
from lightning_prom.cost import CostReport, estimate_cost
from lightning_prom.errors import PROMError
from lightning_prom.layer_state import METADATA_KEY, sample_of, still_has
from lightning_prom.layers import CONVS, quantized_layers
from lightning_prom.models.architectures import find_head, head_size
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING

Fingerprint = dict[str, Any]

_ATTRIBUTE, _LICENSE = "_prom_info", "_prom_license"
_LASTING = ("architecture", "license", "split")  # whatever happens to the weights
_CASTS = (torch.float32, torch.float16, torch.bfloat16)


class ModelInfo:
    """A live view of a model's Description, with its cost. What is not known is None.

    Every field of the Description can be read here, such as `architecture`, `data`, `accuracy`
    and `license`. Those that depend on the weights turn to None when the weights change.
    """

    _in_training = False  # the description holds, however the weights change
    _gave_transform = False

    def __init__(self, model: nn.Module, description: Description, in_training: bool) -> None:
        self._model = model
        self._hold(description, in_training)

    def __getattr__(self, name: str) -> Any:
        if name not in Description.__dataclass_fields__:
            raise AttributeError(f"model.info has no attribute {name!r}")
        return getattr(self._recorded() if name in _LASTING else self._current(), name)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, since a class that a pickle names can never move."""
        return vars(self) | {"_description": self._description.to_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1.0 pickled objects where later ones have dicts."""
        vars(self).update(state)
        if isinstance(state["_description"], dict):
            self._description = Description.from_dict(state["_description"])
        for key in ("_whole", "_head"):
            vars(self)[key] = [getattr(each, "__dict__", each) for each in state[key]]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *Description.__dataclass_fields__})

    @property
    def labels(self) -> list[str] | None:
        """The name of each output, until the last layer is replaced or trained."""
        labels = self._recorded().labels
        return list(labels) if labels and self._same_head() else None

    @property
    def input_size(self) -> tuple[int, ...] | None:
        """(channels, height, width), or (channels, length)."""
        size = self._recorded().input_size
        return size if self._same_input() else None

    def transform(self) -> Callable[[Any], Tensor]:
        """The preprocessing: from a PIL image to a tensor of `input_size`.

        Training is then taken to use it, so it stays on record when the weights change.
        """
        steps = self._recorded().preprocessing
        if steps is None or not self._same_input():
            raise PROMError(f"This network {NO_PREPROCESSING}")
        self._gave_transform = True
        return steps.transform()

    @property
    def size_mb(self) -> float:
        return self._cost().size_mb

    @property
    def energy_uj_45nm(self) -> float | None:
        """An estimate for one image of `input_size`."""
        return self._cost().energy_uj_45nm if self.input_size else None

    @property
    def energy_uj_7nm(self) -> float | None:
        """An estimate for one image of `input_size`."""
        return self._cost().energy_uj_7nm if self.input_size else None

    def __repr__(self) -> str:
        now, labels = self._current(), self.labels
        return (
            f"ModelInfo(architecture={now.architecture!r}, input_size={self.input_size}, "
            f"labels={f'<{len(labels)} names>' if labels else None}, data={now.data!r}, "
            f"accuracy={now.accuracy}, license={now.license!r})"
        )

    def _hold(self, description: Description, in_training: bool = False) -> None:
        self._description, self._in_training = description, in_training
        model = self._model
        _mark_license(model, description.license)
        self._whole = [] if in_training else [_fingerprint(t) for t in _all_tensors(model)]
        self._head = [] if in_training else [_fingerprint(t) for t in _head_tensors(model)]

    def _recorded(self) -> Description:
        if loaded := _take_loaded(self._model):
            self._hold(loaded.under(self._description.license), self._in_training)
        return self._description

    def _current(self) -> Description:
        recorded = self._recorded()
        if self._in_training or _match(self._whole, _all_tensors(self._model)):
            return recorded
        return _after_change(recorded, self._same_head(), self._same_input())

    def _same_head(self) -> bool:
        return self._in_training or _match(self._head, _head_tensors(self._model))

    def _same_input(self) -> bool:
        """A first layer that was trained out of our sight may have learned any other input."""
        if self._in_training or self._gave_transform:
            return True
        return _match(self._whole[:1], _all_tensors(self._model)[:1])

    def _cost(self) -> CostReport:
        return estimate_cost(self._model, self.input_size or (3, 224, 224))


def attach(model: nn.Module, description: Description, in_training: bool = False) -> None:
    """Declare that the description holds for the present weights, or for all that a run gives."""
    model = uncompiled(model)
    in_use = preprocessing_in_use(model)
    _take_loaded(model)
    info = vars(model)[_ATTRIBUTE] = ModelInfo(model, description, in_training)
    info._gave_transform = in_use is not None and in_use == description.preprocessing
    if isinstance(getattr(model, "info", info), ModelInfo):  # never hide the model's own `info`
        vars(model)["info"] = info


def amend(model: nn.Module, change: Callable[[Description], Description]) -> None:
    """Change what is said of weights that have just been described, without hashing them again."""
    info = vars(uncompiled(model))[_ATTRIBUTE]
    info._description = change(info._recorded())
    _mark_license(model, info._description.license)


def has_info(model: nn.Module) -> bool:
    if _ATTRIBUTE not in vars(model) and (loaded := _take_loaded(model)):
        attach(model, loaded)
    return _ATTRIBUTE in vars(model)


def is_from_a_described_network(part: nn.Module) -> bool:
    return any(_LICENSE in vars(module) for module in part.modules())


def describe(model: nn.Module) -> Description:
    """What is known about the model's present weights."""
    model = uncompiled(model)
    if has_info(model):
        return vars(model)[_ATTRIBUTE]._current()
    return Description().under(*map(_license_of, model.modules()))


def preprocessing_in_use(model: nn.Module) -> Preprocessing | None:
    """The one that the user has taken from `model.info.transform()`."""
    info: ModelInfo | None = vars(uncompiled(model)).get(_ATTRIBUTE)
    return info._description.preprocessing if info and info._gave_transform else None


def add_metadata_to_state_dicts(module: nn.Module) -> None:
    """Let the module's state dicts carry the description and the scheme of each of its networks.

    A converted network takes them up again when it loads one, where no code of ours need run.
    """
    if write_metadata not in module._state_dict_hooks.values():
        module.register_state_dict_post_hook(write_metadata)


def write_metadata(module: nn.Module, state: Any, prefix: str = "", _: object = None) -> None:
    """Into the `_metadata` of a state dict, whose weights may be an average of the module's."""
    # Where one network begins with another, the outer one is written last.
    for name, network in reversed(list(module.named_modules())):
        first = next(quantized_layers(network), None) if _ATTRIBUTE in vars(network) else None
        if first and (scheme := scheme_of(wholly_uncompiled(network))):
            start = prefix + f"{name}.".lstrip(".")
            ends = [state.get(start + key, tensor) for key, tensor in _ends(network)]
            record = {
                "layer": first[0],
                "outputs": head_size(network),
                "scheme": scheme.to_dict(),
                "description": describe(network).to_dict(),
                "samples": [*map(sample_of, ends)],
            }
            layer = (start + first[0]).rstrip(".")
            vars(state).get("_metadata", {}).get(layer, {})[METADATA_KEY] = record


_write_facts = write_metadata  # its name in pickles of version 0.2.0


def _take_loaded(model: nn.Module) -> Description | None:
    """What a state dict has said about this network, as far as it still holds."""
    name, layer = next(quantized_layers(model), (None, None))
    record = layer and layer.loaded_facts
    if layer is None or not record or record["layer"] != name:
        return None
    layer.loaded_facts = None
    same_input, same_head = map(still_has, [t for _, t in _ends(model)], record["samples"])
    loaded = Description.from_dict(record["description"])
    if same_input and same_head:  # a sample cannot vouch for an accuracy
        return replace(loaded, accuracy=None, accuracy_top5=None, name=None)
    return _after_change(loaded, same_head, same_input)


def _after_change(description: Description, same_head: bool, same_input: bool) -> Description:
    changed = description.after_training(same_head)
    if same_input:
        return changed
    return replace(changed, preprocessing=None, input_shape=None, input_range=None)


def _mark_license(model: nn.Module, license: str | None) -> None:
    """On each convolution, since users take a network apart, as with `model.features`."""
    for part in model.modules():
        if isinstance(part, CONVS):
            vars(part)[_LICENSE] = license


def _license_of(part: nn.Module) -> str | None:
    """A backbone's terms bind the network around it."""
    if info := vars(part).get(_ATTRIBUTE):
        return info._description.license
    config = vars(part).get("pretrained_cfg")  # timm's
    if isinstance(config, dict) and is_trained(part):
        return config.get("license")
    return vars(part).get(_LICENSE)


def _ends(model: nn.Module) -> list[tuple[str, Tensor]]:
    """The weights of the first and the last layer, by the names that they have unless pruned."""
    names = {part: name for name, part in model.named_modules() if list(part.parameters(False))}
    ends = []
    for part in (next(iter(names)), find_head(model) or list(names)[-1]):
        key = "weight" if hasattr(part, "weight_mask") else next(part.named_parameters())[0]
        ends.append((f"{names.get(part)}.{key}".lstrip("."), attrgetter(key)(part)))
    return ends


def _head_tensors(model: nn.Module) -> list[Tensor]:
    head = find_head(model)
    return list(head.parameters()) if head else []


def _all_tensors(model: nn.Module) -> list[Tensor]:
    return [*model.parameters(), *model.buffers()]


class _Fingerprint:
    """Pickles of version 0.1.0 name this class."""


def _fingerprint(tensor: Tensor) -> Fingerprint:
    """Hashes of all of a tensor's values, one for each dtype that it may be cast to."""
    dtypes = {tensor.dtype, *(_CASTS if tensor.is_floating_point() else ())}
    return {"shape": tensor.shape, "hashes": {_hash(tensor, dtype) for dtype in dtypes}}


def _hash(tensor: Tensor, dtype: torch.dtype) -> bytes:
    if tensor.is_meta:
        return b""
    dtype = torch.float32 if dtype is torch.float64 else dtype  # so that double() changes nothing
    values = tensor.detach().to("cpu", dtype).flatten().contiguous()
    return hashlib.sha256(values.view(torch.uint8).numpy().data).digest()


def _match(fingerprints: Sequence[Fingerprint], tensors: Sequence[Tensor]) -> bool:
    return len(fingerprints) == len(tensors) and all(map(_matches, fingerprints, tensors))


def _matches(fingerprint: Fingerprint, tensor: Tensor) -> bool:
    if tensor.shape != fingerprint["shape"]:
        return False
    if "values" in fingerprint:  # the earliest pickles kept a sample
        return sample_of(tensor) == fingerprint["values"].to(tensor.dtype).tolist()
    return _hash(tensor, tensor.dtype) in fingerprint["hashes"]
