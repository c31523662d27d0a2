"""The teacher's last layer, applied to a student's estimate of the teacher's last map."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from lightning_prom.models.architectures import find_head
from lightning_prom.models.info import describe
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation.matching import (
    LearnedMatch,
    Match,
    maps_of,
    recording_maps,
)


@dataclass(frozen=True)
class Head:
    """It gives logits at every position of the map.

    Attributes:
        adapter: If the student's map needs one, the student borrows the layer. Its logits are then
            its own plus this layer's, until `add_to` merges the two.
    """

    layer: nn.Linear
    adapter: LearnedMatch | None

    def add_to(self, student: nn.Module, sign: int = 1) -> None:
        own, adapter = find_head(student), self.adapter
        if adapter is not None:
            assert own is not None and own.bias is not None
            weight, bias = self.layer.weight.to(adapter.weight), self.layer.bias.to(adapter.weight)
            own.weight.add_(weight @ adapter.weight, alpha=sign)
            own.bias.add_(weight @ adapter.bias + bias, alpha=sign)


def is_taught(
    student: nn.Module, teacher: nn.Module, labels: Sequence[str] | None, images: Tensor
) -> bool:
    """Whether it knows the teacher's `labels`. If either has none, its logits must show that."""
    if labels and (own := describe(student).labels):
        return own == labels
    logits = [logits_of(network(images.clone())) for network in (student, teacher)]
    ours, theirs = (each - each.mean(1, keepdim=True) for each in logits)
    return bool(2 * (ours - theirs).var(0).sum() < theirs.var(0).sum())


def lend_head(
    teacher: nn.Module, student: nn.Module, last: Match, batches: Sequence[Tensor], keeps_own: bool
) -> Head | None:
    """A student that borrows it keeps only what the borrowed layer does not give.

    That is nothing, unless it `keeps_own`, a head that knows the teacher's classes already.
    """
    layer = _pooling_head(teacher, last.teacher, batches[0])
    if layer is None or not isinstance(last, LearnedMatch):
        return None if layer is None else Head(layer, None)
    if (own := _pooling_head(student, last.student, batches[0])) is None:
        return None
    head = Head(layer, last)
    if keeps_own:
        [ours] = maps_of(student, [last.student], batches).values()
        [theirs] = maps_of(teacher, [last.teacher], batches).values()
        last.recover(layer.weight, own.weight, ours, theirs)
        head.add_to(student, sign=-1)
    else:
        own.weight.zero_()
        own.bias.zero_()
    return head


def _pooling_head(network: nn.Module, name: str, images: Tensor) -> nn.Linear | None:
    """The last layer, if the logits are what it makes of the average of the named map."""
    head = find_head(network)
    with recording_maps(network, [name]) as maps:
        logits = logits_of(network(images[:2].clone()))
    if not isinstance(head, nn.Linear) or head.bias is None:
        return None
    pooled = maps[name].mean((1, 2))
    if pooled.shape[1] != head.in_features:
        return None
    return head if (head(pooled) - logits).norm() <= 1e-3 * logits.norm() else None
