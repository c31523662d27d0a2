"""`model.info`: a network's description, which lapses by itself when the weights change."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.cost import CostReport, estimate_cost
from lightning_prom.inspection import uncompiled
from lightning_prom.models.architectures import find_head
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing

_ATTRIBUTE = "_prom_info"
_SAMPLES_PER_TENSOR = 64


class ModelInfo:
    """What is known about a model's present weights. What is not known is None."""

    def __init__(self, model: nn.Module, description: Description) -> None:
        self._model = model
        self._description = description
        self._head_samples = _samples(_head_tensors(model))
        self._all_samples = _samples(_all_tensors(model))

    @property
    def architecture(self) -> str | None:
        return self._description.architecture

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
    def data(self) -> str | None:
        """What the weights were last trained on."""
        return self._current().data

    @property
    def accuracy(self) -> float | None:
        """Measured top-1 on the validation images of `data`, as a fraction."""
        return self._current().accuracy

    @property
    def license(self) -> str | None:
        return self._description.license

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
        labels = self.labels
        return (
            f"ModelInfo(architecture={self.architecture!r}, input_size={self.input_size}, "
            f"labels={f'<{len(labels)} names>' if labels else None}, data={self.data!r}, "
            f"accuracy={self.accuracy}, license={self.license!r})"
        )

    def _current(self) -> Description:
        if _match(self._all_samples, _all_tensors(self._model)):
            return self._description
        return self._description.after_training(self._same_head())

    def _same_head(self) -> bool:
        return _match(self._head_samples, _head_tensors(self._model))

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


def _samples(tensors: Iterable[Tensor]) -> list[tuple[torch.Size, Tensor]]:
    """A few values of each tensor. Unlike a hash, they can be compared after a cast or a move."""
    return [
        (
            t.shape,
            t.detach().flatten()[:: t.numel() // _SAMPLES_PER_TENSOR + 1].to("cpu", copy=True),
        )
        for t in tensors
    ]


def _match(before: Sequence[tuple[torch.Size, Tensor]], tensors: Sequence[Tensor]) -> bool:
    return len(before) == len(tensors) and all(
        old_shape == shape and torch.equal(old.to(new.dtype), new)
        for (old_shape, old), (shape, new) in zip(before, _samples(tensors), strict=True)
    )
