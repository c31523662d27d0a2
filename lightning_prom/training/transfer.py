"""What `ImageClassifier` does before its first step on a trained network."""

import math
from collections.abc import Callable, Iterator, Sized
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn

from lightning_prom.conversion.inspection import float_layers
from lightning_prom.conversion.observing import evaluating, recording
from lightning_prom.models.architectures import find_head
from lightning_prom.models.info import describe
from lightning_prom.ptq.warmstart.norms import NormStatistics
from lightning_prom.training.batches import parts_of
from lightning_prom.training.callback.input_capture import InputCapture
from lightning_prom.training.launching import take_from_first_rank
from lightning_prom.training.linear_probe import fit_head, new_head
from lightning_prom.training.packages import stock_callbacks
from lightning_prom.training.running_statistics import RunningStatistics, learning_norms
from lightning_prom.training.schedule import Schedule

_ENOUGH_FOR_FULL_RATE, _FEWEST_FOR_STATISTICS = 4000, 64  # images. Norms learn fewer by heart
_WITHOUT_NORMALIZING = 0.25  # of the rate, since nothing then takes back a shift of the maps
_FEWEST_CROPS, _MOST_PASSES = 256, 10
_USUAL_CROPS, _CROPS_PER_CLASS, _MOST_CROPS = 512, 8, 2048

Score = Callable[[Tensor, Any], tuple[Tensor, Tensor]]
"""From images and their labels to the logits and the targets."""


class Transfer:
    """The fewer images there are, the less may a backbone move from what it knows."""

    def __init__(self) -> None:
        self.statistics = RunningStatistics()
        self._head: nn.Linear | None = None
        self._must_recover = False

    def look_at(self, network: nn.Module) -> None:
        """Before a warm start. That changes a new head, and with one term it loses much."""
        self._head = new_head(network)
        self._must_recover = any(layer.rule.largest_code == 1 for layer in float_layers(network))

    def begin(self, trainer: Trainer, first_batch: Any, score: Score, multilabel: bool) -> None:
        module: Any = trainer.lightning_module
        network, settings, images = module.model, module.hparams, _count_images(trainer)
        chooses = settings["lr"] is None and settings["optimizer"] != "sgd"
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs if chooses]
        schedules = [each for each in schedulers if isinstance(each, Schedule)]
        is_few = bool(schedules) and images < _FEWEST_FOR_STATISTICS
        is_few &= not stock_callbacks(trainer, "StochasticWeightAveraging")  # it erases statistics
        if head := self._head:
            batches = _sample(trainer, first_batch, head.out_features)
            own = _embeddings(network, head, batches, score, adopts=not is_few)
            if (examples := _of_all_ranks(trainer, network, own)) is None:
                return  # the head must learn from nothing, at the full rate
            repeats, balance = max(len(examples[0]) / images, 1), settings.get("balance", True)
            fit_head(head, *examples, repeats=repeats, multilabel=multilabel, balance=balance)
        elif not describe(network).classes:
            return
        self.statistics.policy = "kept" if is_few else "refreshed"
        share = min(images / _ENOUGH_FOR_FULL_RATE, 1) ** (1 / 3)
        needs_care = _backbone_learns(network) and (is_few or not self._must_recover)
        for schedule in schedules if needs_care else ():
            schedule.scale(share * _WITHOUT_NORMALIZING if is_few else share)


def _count_images(trainer: Trainer) -> float:
    """A stream of unknown length has infinitely many."""
    loaders = CombinedLoader(trainer.train_dataloader).flattened
    sets = [getattr(loader, "dataset", None) for loader in loaders]
    return sum(len(each) if isinstance(each, Sized) else math.inf for each in sets)


def _backbone_learns(network: nn.Module) -> bool:
    learning = {weight for weight in network.parameters() if weight.requires_grad}
    return bool(learning.difference((find_head(network) or network).parameters()))


def _sample(trainer: Trainer, first_batch: Any, classes: int) -> Iterator[tuple[Tensor, Any]]:
    """A small set is read several times, for other crops of it."""
    capture, count = InputCapture(trainer, trainer.lightning_module, first_batch), 0
    wanted = min(max(_USUAL_CROPS, _CROPS_PER_CLASS * classes), _MOST_CROPS)
    for _ in range(_MOST_PASSES):
        for images, labels in (part for batch in capture.batches() for part in parts_of(batch)):
            yield images, labels
            if (count := count + len(images) * trainer.world_size) >= wanted:
                return
        if count >= _FEWEST_CROPS:
            return


@torch.no_grad()
def _embeddings(
    network: nn.Module,
    head: nn.Linear,
    batches: Iterator[tuple[Tensor, Any]],
    score: Score,
    adopts: bool,
) -> list[tuple[Tensor, Tensor]]:
    """What the head takes, and the targets, for each batch. Empty if it does not give the logits.

    On the way, the norms may adopt these images' statistics. Training then begins with the function
    that was seen here, and validation does not lag behind it.
    """
    statistics, seen = NormStatistics(network), []
    statistics.norms.intersection_update(learning_norms(network) if adopts else ())
    with evaluating(network), statistics, torch.compiler.set_stance("force_eager"):
        for images, labels in batches:
            with recording([head], lambda _, input, output: (input, output.clone())) as calls:
                logits, targets = score(images, labels)
            if len(calls[head]) != 1 or not _are_alike(calls[head][0][1], logits):
                return []
            seen.append((calls[head][0][0].cpu(), targets.cpu()))
    statistics.adopt()
    return seen


def _are_alike(output: Tensor, logits: Tensor) -> bool:
    """Up to a number for each image, which is all that a log-softmax adds."""
    if output.shape != logits.shape:
        return False
    shifts = (logits - output).float()
    return torch.allclose(shifts, shifts[:, :1], atol=0.02)


def _of_all_ranks(
    trainer: Trainer, network: nn.Module, own: list[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor] | None:
    by_rank = [own] * trainer.world_size
    if trainer.world_size > 1:
        take_from_first_rank(network)  # for the statistics
        torch.distributed.all_gather_object(by_rank, own)
    if not all(by_rank):
        return None
    embeddings, targets = zip(*(pair for pairs in by_rank for pair in pairs), strict=True)
    return torch.cat(embeddings), torch.cat(targets)
