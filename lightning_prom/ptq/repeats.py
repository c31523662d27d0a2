"""Which of a relative's channels each of an heir's channels repeats, and at what size.

A repeat that a 1×1 convolution reads is made a third as large. The two ternary weights a and b of
a channel and its repeat then act as one weight a + b / 3, which has nine values instead of three.
A channel that a ReLU6 clips is repeated at its own size, so that both clip alike.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Repeats:
    """The heir's channel i is `gain[i]` times the relative's channel `source[i]`."""

    source: Tensor
    gain: Tensor
    rank: Tensor  # how many earlier channels have the same source
    groups: Tensor  # the relative's group that each of the heir's groups repeats
    count: int  # of the relative's channels
    has_digits: bool

    @property
    def keeps_all(self) -> bool:
        return int((self.rank == 0).sum()) == self.count

    def reading(self) -> Tensor:
        """The weight of each of the heir's channels, in sums that give back the relative's."""
        if self.has_digits:
            return (self.rank == 0).float()
        return 1 / self.source.bincount()[self.source]

    def columns(self, weight: Tensor, groups: int, is_ternary: bool) -> Tensor:
        """From weights that read the relative's channels, those that read the heir's."""
        if is_ternary and self.has_digits:
            return self._as_digits(weight)
        local = self.source.view(groups, -1) % weight.shape[1]
        repeats = (local[:, :, None] == local[:, None, :]).sum(2)
        shares = 1 / (repeats * self.gain.view(groups, -1))
        rows = weight.unflatten(0, (groups, -1))
        taken = rows.take_along_dim(local[:, None, :, None, None], dim=2)
        return (taken * shares[:, None, :, None, None]).flatten(0, 1)

    def _as_digits(self, weight: Tensor) -> Tensor:
        """Each repeat takes the next ternary digit of its weight, and the last takes the rest."""
        scale, rest = nearest_scale(weight), weight.clone()
        is_last = self.rank == self.source.bincount()[self.source] - 1
        result = weight.new_empty(len(weight), len(self.source), 1, 1)
        for rank in range(int(self.rank.max()) + 1):
            here = self.rank == rank
            gain, wanted = self.gain[here, None, None], rest[:, self.source[here]]
            step = scale * gain
            digit = (wanted / step).round().clamp(-1, 1) * step
            digit = torch.where(is_last[here, None, None], wanted, digit)
            result[:, here] = digit / gain
            rest[:, self.source[here]] -= digit
        return result


def choose(
    importance: Tensor,
    count: int,
    groups: tuple[int, int],
    digits: bool,
    group_order: Tensor | None = None,
    clipped: Tensor | None = None,
) -> Repeats:
    """`count` channels, in which the most important are the first repeated and the last dropped.

    `groups` has the relative's number of groups and the heir's. Channels stay within their group.

    >>> choose(torch.tensor([1.0, 9.0, 4.0]), 5, (1, 1), digits=True).source
    tensor([0, 1, 2, 1, 2])
    """
    by_group = importance.view(groups[0], -1)
    order = _pick(by_group.sum(1), groups[1]) if group_order is None else group_order
    within = _pick(by_group[order], count // groups[1])
    source = (order[:, None] * by_group.shape[1] + within).flatten()
    rank = (source[:, None] == source[None, :]).tril(-1).sum(1)
    gain = 3.0**-rank if digits else torch.ones(count)
    if clipped is not None:
        gain[clipped[source]] = 1
    return Repeats(source, gain, rank, order, len(importance), digits)


def nearest_scale(weight: Tensor) -> Tensor:
    """For each output, the scale at which plain rounding to −1, 0 and 1 errs least.

    >>> nearest_scale(torch.tensor([[0.1, 2.0, -4.0, 0.0]]))
    tensor([[3.]])
    """
    size, dims = weight.abs(), tuple(range(1, weight.ndim))
    scale = 1.5 * size.mean(dims, keepdim=True)
    for _ in range(6):  # Lloyd's iteration
        kept = size > scale / 2
        scale = (size * kept).sum(dims, keepdim=True) / kept.sum(dims, keepdim=True).clamp(min=1)
    return scale.clamp(min=1e-12)


def _pick(importance: Tensor, count: int) -> Tensor:
    """Indices along the last axis: those that stay in their order, and then the repeats."""
    ranked = importance.argsort(dim=-1, descending=True, stable=True)
    kept = ranked[..., :count].sort().values
    return torch.cat([kept, *[ranked] * (count // ranked.shape[-1])], dim=-1)[..., :count]
