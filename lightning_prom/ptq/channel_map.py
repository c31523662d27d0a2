"""Which channel of a source network each channel of a wider or narrower one copies, as in Net2Net.

A duplicate that a 1×1 convolution reads is made a third as large. The two ternary weights a and b
of a channel and its duplicate then act as one weight a + b / 3, which has nine values, not three.
A channel that a ReLU6 clips is duplicated at its own size, so that both clip alike.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_prom.ptq.solvers import lloyd_scale, nearest_codes


@dataclass(frozen=True)
class ChannelMap:
    """The new channel i is `gain[i]` times the old channel `source[i]`."""

    source: Tensor
    gain: Tensor
    rank: Tensor  # how many earlier channels have the same source
    groups: Tensor  # the old group that each new group copies
    count: int  # of the old channels
    has_digits: bool

    @property
    def keeps_all(self) -> bool:
        return int((self.rank == 0).sum()) == self.count

    def reading(self) -> Tensor:
        """The weight of each new channel, in sums that give back the old ones."""
        if self.has_digits:
            return (self.rank == 0).float()
        return 1 / self.source.bincount()[self.source]

    def columns(self, weight: Tensor, groups: int, is_ternary: bool) -> Tensor:
        """From weights that read the old channels, those that read the new ones."""
        if is_ternary and self.has_digits:
            return self._as_digits(weight)
        local = self.source.view(groups, -1) % weight.shape[1]
        copies = (local[:, :, None] == local[:, None, :]).sum(2)
        shares = 1 / (copies * self.gain.view(groups, -1))
        rows = weight.unflatten(0, (groups, -1))
        taken = rows.take_along_dim(local[:, None, :, None, None], dim=2)
        return (taken * shares[:, None, :, None, None]).flatten(0, 1)

    def first_copies(self, weight: Tensor) -> Tensor:
        """`columns` for codes of several terms, which stay exact if duplicates start unread."""
        return weight[:, self.source] * (self.rank == 0)[:, None, None]

    def _as_digits(self, weight: Tensor) -> Tensor:
        """Each copy takes the next ternary digit of its weight, and the last takes the rest."""
        scale, rest = lloyd_scale(weight), weight.clone()
        is_last = self.rank == self.source.bincount()[self.source] - 1
        result = weight.new_empty(len(weight), len(self.source), 1, 1)
        for rank in range(int(self.rank.max()) + 1):
            here = self.rank == rank
            gain, wanted = self.gain[here, None, None], rest[:, self.source[here]]
            step = scale * gain
            digit = nearest_codes(wanted / step) * step
            digit = torch.where(is_last[here, None, None], wanted, digit)
            result[:, here] = digit / gain
            rest[:, self.source[here]] -= digit
        return result


def map_channels(
    importance: Tensor,
    count: int,
    groups: tuple[int, int],
    digits: bool,
    group_order: Tensor | None = None,
    clipped: Tensor | None = None,
) -> ChannelMap:
    """`count` channels, in which the most important are the first copied and the last dropped.

    `groups` has the old number of groups and the new one. Channels stay within their group.

    >>> map_channels(torch.tensor([1.0, 9.0, 4.0]), 5, (1, 1), digits=True).source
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
    return ChannelMap(source, gain, rank, order, len(importance), digits)


def _pick(importance: Tensor, count: int) -> Tensor:
    """Indices along the last axis: those that stay in their order, and then the duplicates."""
    ranked = importance.argsort(dim=-1, descending=True, stable=True)
    kept = ranked[..., :count].sort().values
    return torch.cat([kept, *[ranked] * (count // ranked.shape[-1])], dim=-1)[..., :count]
