"""Which of the student's feature maps learn from which of the teacher's, and how they compare."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.conversion.inspection import is_norm
from lightning_prom.conversion.observing import hooked
from lightning_prom.ptq.channel_map import ChannelMap
from lightning_prom.ptq.channels import Place, last_place
from lightning_prom.ptq.families import module_names, outline, outline_of
from lightning_prom.ptq.regression import ridge

_STRIDES = 3  # of unrelated networks, only the coarsest maps are compared
_RIDGE = 0.1


class Match(nn.Module):
    """Turns one of the student's maps into an estimate of one of the teacher's.

    Both are named by the module that returns them, and come with their channels last.
    """

    variance: Tensor

    def __init__(self, student: str, teacher: str) -> None:
        super().__init__()
        self.student, self.teacher = student, teacher
        self.register_buffer("variance", torch.ones(()))  # of the teacher's map

    def forward(self, features: Tensor) -> Tensor:
        return features


class MappedMatch(Match):
    """The student's channels are scaled copies of the teacher's."""

    source: Tensor
    reading: Tensor

    def __init__(
        self, student: str, teacher: str, channels: ChannelMap, factor: Tensor | None
    ) -> None:
        super().__init__(student, teacher)
        self._count = channels.count
        self.register_buffer("source", channels.source)
        self.register_buffer("reading", channels.reading())
        if factor is not None:  # by which the teacher's channels were rescaled for the student
            self.reading /= factor[channels.source]

    def forward(self, features: Tensor) -> Tensor:
        features, n = features * self.reading, self._count
        if len(self.source) == n:
            return features
        empty = features.new_zeros(*features.shape[:-1], n)
        return empty.scatter_add(-1, self.source.expand_as(features), features)


class LearnedMatch(Match):
    """A linear adapter, which starts as the least-squares fit to the given maps."""

    def __init__(self, student: str, teacher: str, inputs: Tensor, targets: Tensor) -> None:
        super().__init__(student, teacher)
        x, y = inputs.flatten(0, -2), targets.flatten(0, -2)
        fit = ridge(x, y, shared=_RIDGE + x.shape[1] / len(x))
        self.weight, self.bias = nn.Parameter(fit.weight.contiguous()), nn.Parameter(fit.bias)

    def forward(self, features: Tensor) -> Tensor:
        return F.linear(features, self.weight, self.bias)

    @torch.no_grad()
    def recover(self, head: Tensor, product: Tensor, inputs: Tensor, targets: Tensor) -> None:
        """Change as little as possible to make `head @ weight` come nearest to `product`.

        The last layer of a distilled student is such a product. It has learned from far more crops
        than the fit saw. Nothing changes if the result would miss the given maps altogether.
        """
        weight = self.weight + torch.linalg.pinv(head) @ (product - head @ self.weight)
        errors = targets - F.linear(inputs, weight)
        if variance_of(errors) < variance_of(targets):
            self.weight.copy_(weight)
            self.bias.copy_(errors.mean((0, 1, 2)))


@contextmanager
def recording_maps(network: nn.Module, names: Iterable[str]) -> Iterator[dict[str, Tensor]]:
    """The maps that the named modules return, with channels last, in the order of their return."""
    maps: dict[str, Tensor] = {}
    named = {network.get_submodule(name): name for name in names}

    def note(module: nn.Module, _: Any, output: Any) -> None:
        maps.pop(named[module], None)
        if isinstance(output, Tensor) and output.ndim == 4:
            maps[named[module]] = output.permute(0, 2, 3, 1)

    with hooked(named, after=note):
        yield maps


def stage_ends(network: nn.Module, images: Tensor) -> dict[torch.Size, str]:
    """For each size of map, from fine to coarse, the module that returns the last such map."""
    known = outline(network)
    inner = {m for b in (known.blocks if known else ()) for m in list(b.module.modules())[1:]}
    names = [name for name, module in network.named_modules() if module not in inner]
    once = _maps_made_once(network, names, images)
    return {map_.shape[1:3]: name for name, map_ in once.items() if map_.shape[1:3] != (1, 1)}


def _maps_made_once(network: nn.Module, names: list[str], images: Tensor) -> dict[str, Tensor]:
    calls: Counter[nn.Module] = Counter()
    counting = hooked(network.modules(), before=lambda module, _: calls.update([module]))
    with counting, torch.no_grad(), recording_maps(network, names) as maps:
        network(images[:2].clone())
    return {name: map_ for name, map_ in maps.items() if calls[network.get_submodule(name)] == 1}


def block_matches(
    student: nn.Module,
    teacher: nn.Module,
    maps: dict[Place, ChannelMap],
    factors: dict[Place, Tensor],
    first_stage: int = 0,
) -> list[Match]:
    """Each block with the block that it inherited from, and the tail with the tail."""
    return [
        MappedMatch(ours, theirs, maps[place], factors.get(place))
        for ours, theirs, place in _block_pairs(student, teacher)
        if place >= (first_stage,)
    ]


def earlier_matches(
    student: nn.Module, teacher: nn.Module, images: Tensor, first_stage: int = 0
) -> list[Match]:
    """Block with block, if a trained relative has learned those very maps before. Else none."""
    pairs = [pair for pair in _block_pairs(student, teacher) if pair[2] >= (first_stage,)]
    ours = maps_of(student, [name for name, _, _ in pairs], [images]).values()
    theirs = maps_of(teacher, [name for _, name, _ in pairs], [images]).values()
    if [map_.shape for map_ in ours] != [map_.shape for map_ in theirs]:
        return []
    # A guess of each channel's mean would have the error 1.
    errors = [F.mse_loss(a, b) / variance_of(b) for a, b in zip(ours, theirs, strict=True)]
    return [Match(a, b) for a, b, _ in pairs] if sum(errors) < len(errors) else []


def variance_of(map_: Tensor) -> Tensor:
    """The mean of its channels' variances."""
    return map_.flatten(0, 2).var(0).mean().clamp(min=1e-12)


def _block_pairs(student: nn.Module, teacher: nn.Module) -> list[tuple[str, str, Place]]:
    new, old, names = outline_of(student), outline_of(teacher), module_names(student, teacher)
    pairs: list[tuple[str, str, Place]] = []
    for s, (ours, theirs) in enumerate(zip(new.stages, old.stages, strict=True)):
        # Where the depths differ, the stage's last blocks still end in the same place.
        shared = min(len(ours), len(theirs)) - 1
        for index in (*range(shared), -1):
            pairs.append((names[ours[index].module], names[theirs[index].module], (s,)))
    if new.tail_end is not None and old.tail_end is not None:
        pairs.append((names[new.tail_end], names[old.tail_end], last_place(new)))
    return pairs


def stride_pairs(student: nn.Module, teacher: nn.Module, images: Tensor) -> list[tuple[str, str]]:
    """The last maps of each size that both have."""
    ours, theirs = stage_ends(student, images), stage_ends(teacher, images)
    return [(ours[size], theirs[size]) for size in theirs if size in ours][-_STRIDES:]


def own_matches(student: nn.Module, teacher: nn.Module, images: Tensor) -> list[Match]:
    """For the teacher's copy: each stage's end, and each block with a map of such a size.

    A block is a module that holds several norms, and no other such module.
    """
    ends = [name for name, _ in stride_pairs(student, teacher, images)]
    holders = {m for m in student.modules() if sum(map(is_norm, m.modules())) > 1}
    blocks = [n for n, m in student.named_modules() if holders.intersection(m.modules()) == {m}]
    maps = _maps_made_once(teacher, [*blocks, *ends], images)
    sizes = {maps[name].shape[1:3] for name in ends}
    # A stage returns the very map of its last block.
    names = {map_.data_ptr(): name for name, map_ in maps.items() if map_.shape[1:3] in sizes}
    return [Match(name, name) for name in names.values()]


def stride_matches(
    student: nn.Module, teacher: nn.Module, batches: Sequence[Tensor]
) -> list[Match]:
    return learned_matches(student, teacher, stride_pairs(student, teacher, batches[0]), batches)


def learned_matches(
    student: nn.Module, teacher: nn.Module, pairs: list[tuple[str, str]], batches: Sequence[Tensor]
) -> list[Match]:
    inputs = maps_of(student, [name for name, _ in pairs], batches)
    targets = maps_of(teacher, [name for _, name in pairs], batches)
    return [LearnedMatch(a, b, inputs[a], targets[b]) for a, b in pairs]


@torch.no_grad()
def maps_of(network: nn.Module, names: list[str], batches: Sequence[Tensor]) -> dict[str, Tensor]:
    results = []
    for batch in batches:
        with recording_maps(network, names) as maps:
            network(batch.clone())
        results.append(maps)
    return {name: torch.cat([maps[name] for maps in results]) for name in names}
