"""The batch norms' running statistics, while a trained network is fine-tuned.

A moving average lags behind the weights. One step can flip many codes, and on images that are much
alike it can shift a map by more than its spread. Validation would then swing from epoch to epoch.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.conversion.inspection import is_trained
from lightning_prom.conversion.observing import evaluating
from lightning_prom.ptq.warmstart.images import MAX_IMAGES, MAX_VALUES


class RunningStatistics:
    """
    Attributes:
        policy: They are "kept" as they are, or "refreshed" on the latest images before they are
            used. None leaves them to PyTorch. A checkpoint holds it.
    """

    def __init__(self) -> None:
        self.policy: Literal["kept", "refreshed"] | None = None
        self._kept: list[Any] | None = None
        self._stale: list[Any] = []
        self._latest: deque[Tensor] = deque()  # of this epoch alone, so that a resume is exact

    def before_step(self, network: nn.Module, images: list[Tensor]) -> None:
        if self.policy == "kept" and self._kept is None:
            self._kept = learning_norms(network)
            for norm in self._kept:
                norm.training = False
        if self.policy == "refreshed":
            self._stale = self._stale or _tracking_norms(network)
            self._latest.extend(each.detach().clone() for each in images)
            while _are_enough([*self._latest][1:]):
                self._latest.popleft()

    @torch.no_grad()
    def refresh(
        self, network: nn.Module, forward: Callable[[Tensor], object], is_last: bool
    ) -> None:
        """Before an epoch's last batch, too few images leave the moving average as it is."""
        batches, count = [*self._latest], 0
        norms = self._stale if is_last or _are_enough(batches) else []
        momenta, self._stale = {norm: norm.momentum for norm in norms}, []
        with evaluating(network), torch.compiler.set_stance("force_eager"):
            for images in batches if momenta else ():
                count += len(images)
                for norm in momenta:
                    norm.training, norm.momentum = True, len(images) / count
                forward(images)
        for norm, momentum in momenta.items():
            norm.momentum = momentum

    def end_epoch(self) -> None:
        self._latest.clear()

    def end(self) -> None:
        for norm in self._kept or ():
            norm.training = True


def learning_norms(network: nn.Module) -> list[Any]:
    """The trained ones that go by each batch's statistics, and have their own to fall back on."""
    return [*filter(is_trained, _tracking_norms(network))]


def _tracking_norms(network: nn.Module) -> list[Any]:
    norms = (part for part in network.modules() if isinstance(part, _BatchNorm))
    return [norm for norm in norms if norm.training and norm.track_running_stats]


def _are_enough(batches: list[Tensor]) -> bool:
    return sum(map(len, batches)) >= MAX_IMAGES or sum(map(Tensor.numel, batches)) >= MAX_VALUES
