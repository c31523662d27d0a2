from typing import Any

import torch
from torch import Tensor

from lightning_prom.models import info


class ModelInfo:
    """Turns into today's class when it is unpickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = info.ModelInfo  # type: ignore[assignment]
        vars(self).update(
            _model=state["_model"],
            _description=state["_description"],
            _head=[Sample(*sample) for sample in state["_head_samples"]],
            _whole=[Sample(*sample) for sample in state["_all_samples"]],
        )


class Sample:
    """What that version kept of a tensor, in the place of a fingerprint."""

    def __init__(self, shape: torch.Size, values: Tensor) -> None:
        self.shape, self.values = shape, values

    def matches(self, tensor: Tensor) -> bool:
        values = tensor.detach().flatten()[:: tensor.numel() // 64 + 1].cpu()
        return tensor.shape == self.shape and torch.equal(self.values.to(values), values)
