"""A run returns its trained student only if that beats its start and the warm start.

A short run, or one with too high a rate, can end below both. They are compared on the set-aside
photos, by the loss of the polish. A quick comparison spares a clear winner the thorough one.
"""

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMWarning
from lightning_prom.ptq.warmstart import fit_codes
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation import losses
from lightning_prom.training.distillation.photos import first_images
from lightning_prom.training.distillation.start import Setup

_QUICK_IMAGES = 64
_CLEAR = 0.5  # of a rival's loss. Neither more images nor chance would make up that much.


class Judge:
    """Compares networks with the teacher on batches of (images, labels), on the CPU."""

    def __init__(self, teacher: nn.Module, batches: Sequence[tuple[Tensor, Tensor]]) -> None:
        self._teacher, self._batches = teacher, batches
        self._few = len(first_images(batches, _QUICK_IMAGES))
        self._logits = cache(lambda network, i: logits_of(network(batches[i][0].clone())))

    def loss(self, network: nn.Module, count: int | None = None) -> float:
        """On the first `count` batches, or on all."""
        labels = torch.cat([labels for _, labels in self._batches[:count]])
        wanted = losses.with_labels(self._all_logits(self._teacher, count), labels)
        return float(
            losses.divergence(self._all_logits(network, count), wanted).nan_to_num(math.inf)
        )

    def clearly_prefers(self, network: nn.Module, rival: nn.Module) -> bool:
        return self.loss(network, self._few) < _CLEAR * self.loss(rival, self._few)

    def agreement(self, network: nn.Module) -> float:
        ours, theirs = (self._all_logits(each).argmax(1) for each in (network, self._teacher))
        return float((ours == theirs).float().mean())

    def _all_logits(self, network: nn.Module, count: int | None = None) -> Tensor:
        return torch.cat([self._logits(network, i) for i in range(len(self._batches[:count]))])


def better_than_trained(
    trained: nn.Module, start: nn.Module, setup: Setup, judge: Judge, crops: Iterator[Tensor]
) -> tuple[str, nn.Module] | None:
    """The best of the networks that needed no training, and what it is, unless none is better."""
    rivals = [("its start", start)]
    if setup.ternary_weights:
        rivals.append(("its start", setup.ternary_weights))
    if setup.float_weights:
        quick = _warm_started(setup.float_weights, first_images(setup.batches, _QUICK_IMAGES))
        if not judge.clearly_prefers(trained, quick):
            rivals.append(("the warm start", _warm_started(setup.float_weights, crops)))
    close = [rival for rival in rivals if not judge.clearly_prefers(trained, rival[1])]
    best = min(close, key=lambda rival: judge.loss(rival[1]), default=None)
    return best if best and judge.loss(best[1]) < judge.loss(trained) else None


def _warm_started(network: nn.Module, batches: Iterable[Tensor]) -> nn.Module:
    network = copy.deepcopy(network)
    with warnings.catch_warnings():  # a poor one simply loses
        warnings.simplefilter("ignore", PROMWarning)
        fit_codes(network, batches, progress=False)
    return network
