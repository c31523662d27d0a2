"""`model.info`: a network's Description, kept true as the network's weights change."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.cost import CostReport, estimate_cost
from lightning_prom.inspection import uncompiled
from lightning_prom.models.architectures import find_head
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing

_ATTRIBUTE = "_prom_info"
_CASTS = (torch.float32, torch.float16, torch.bfloat16)


class ModelInfo:
    """A live view of a model's Description, with its cost. What is not known is None.

    Every field of the Description can be read here, such as `architecture`, `data`, `accuracy`
    and `license`. Those that depend on the weights turn to None when the weights change.
    """

    def __init__(self, model: nn.Module, description: Description) -> None:
        self._model = model
        self._description = description
        self._whole = [_Fingerprint(tensor) for tensor in _all_tensors(model)]
        self._head = [_Fingerprint(tensor) for tensor in _head_tensors(model)]

    def __getattr__(self, name: str) -> Any:
        if name not in Description.__dataclass_fields__:
            raise AttributeError(f"model.info has no attribute {name!r}")
        return getattr(self._current(), name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *Description.__dataclass_fields__})

    @property
    def labels(self) -> list[str] | None:
        """The name of each output, until the last layer is replaced or trained."""
        labels = self._description.labels
        return list(labels) if labels and self._same_head() else None

    @property
    def input_size(self) -> tuple[int, int, int]:
        """(channels, height, width); ImageNet's if the model does not say."""
        return self._preprocessing().input_size

    def transform(self) -> Callable[[Any], Tensor]:
        """The preprocessing: from a PIL image to a tensor of `input_size`."""
        return self._preprocessing().transform()

    @property
    def size_mb(self) -> float:
        return self._cost().size_mb

    @property
    def energy_uj_45nm(self) -> float:
        """An estimate for one image of `input_size`."""
        return self._cost().energy_uj_45nm

    @property
    def energy_uj_7nm(self) -> float:
        """An estimate for one image of `input_size`."""
        return self._cost().energy_uj_7nm

    def __repr__(self) -> str:
        now, labels = self._current(), self.labels
        return (
            f"ModelInfo(architecture={now.architecture!r}, input_size={self.input_size}, "
            f"labels={f'<{len(labels)} names>' if labels else None}, data={now.data!r}, "
            f"accuracy={now.accuracy}, license={now.license!r})"
        )

    def _current(self) -> Description:
        if _match(self._whole, _all_tensors(self._model)):
            return self._description
        return self._description.after_training(self._same_head())

    def _same_head(self) -> bool:
        return _match(self._head, _head_tensors(self._model))

    def _preprocessing(self) -> Preprocessing:
        return self._description.preprocessing or Preprocessing()

    def _cost(self) -> CostReport:
        return estimate_cost(self._model, self.input_size)


def attach(model: nn.Module, description: Description) -> None:
    """Declare that the description holds for the model's present weights."""
    model = uncompiled(model)
    info = vars(model)[_ATTRIBUTE] = ModelInfo(model, description)
    if isinstance(getattr(model, "info", info), ModelInfo):  # never hide the model's own `info`
        vars(model)["info"] = info


def has_info(model: nn.Module) -> bool:
    return _ATTRIBUTE in vars(model)


def describe(model: nn.Module) -> Description:
    """What is known about the model's present weights."""
    info: ModelInfo | None = vars(uncompiled(model)).get(_ATTRIBUTE)
    return info._current() if info else Description()


def _head_tensors(model: nn.Module) -> list[Tensor]:
    head = find_head(model)
    return list(head.parameters()) if head else []


def _all_tensors(model: nn.Module) -> list[Tensor]:
    return [*model.parameters(), *model.buffers()]


class _Fingerprint:
    """Hashes of all of a tensor's values, one for each dtype that it may be cast to."""

    def __init__(self, tensor: Tensor) -> None:
        dtypes = {tensor.dtype, *(_CASTS if tensor.is_floating_point() else ())}
        self.shape = tensor.shape
        self.hashes = {_hash(tensor, dtype) for dtype in dtypes}

    def matches(self, tensor: Tensor) -> bool:
        return tensor.shape == self.shape and _hash(tensor, tensor.dtype) in self.hashes


def _hash(tensor: Tensor, dtype: torch.dtype) -> bytes:
    if tensor.is_meta:
        return b""
    dtype = torch.float32 if dtype is torch.float64 else dtype  # so that double() changes nothing
    values = tensor.detach().to("cpu", dtype).flatten().contiguous()
    return hashlib.sha256(values.view(torch.uint8).numpy().data).digest()


def _match(fingerprints: Sequence[_Fingerprint], tensors: Sequence[Tensor]) -> bool:
    return len(fingerprints) == len(tensors) and all(
        fingerprint.matches(tensor)
        for fingerprint, tensor in zip(fingerprints, tensors, strict=True)
    )
