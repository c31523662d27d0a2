"""A replay buffer of the teacher's outputs, and progressive resizing of the student's crops.

A small student is quicker than its teacher. It gets further in a given time if it sees each crop
several times, and if it begins with smaller copies of them.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

_KEPT_BYTES = 2e9
_SIZE_STEP = 32
_SIZE_JITTER = 0.3  # of the run; the sizes overlap, so that the student keeps up with them all

Batch = list[Tensor]
"""The crops, the teacher's logits, and then its maps."""


class ReplayBuffer:
    """Keeps the latest batches, in bfloat16 and on their device."""

    def __init__(self, reuse: int, most_bytes: float = _KEPT_BYTES) -> None:
        self._reuse, self._most_bytes = reuse, most_bytes
        self._kept: list[Batch] = []  # of one crop each

    def mixed_with(self, fresh: Batch) -> Batch:
        """The batch with `reuse` − 1 earlier crops for each of its own, if there are enough."""
        if self._reuse == 1:
            return fresh
        rows = [[t.to(torch.bfloat16, copy=True) for t in row] for row in zip(*fresh, strict=True)]
        if self._kept and self._kept[0][0].shape != rows[0][0].shape:
            self._kept.clear()  # a DataLoader may change the size from batch to batch
        chosen = torch.randperm(len(self._kept))[: (self._reuse - 1) * len(rows)]
        earlier = [self._kept[index] for index in chosen.tolist()]
        self._kept += rows
        del self._kept[: -max(int(self._most_bytes / sum(t.nbytes for t in rows[0])), 1)]
        return [torch.stack(part).float() for part in zip(*rows, *earlier, strict=True)]


def shrunk(images: Tensor, smallest: int | None, progress: float) -> Tensor:
    """The short side grows from `smallest`, and is the images' own once `progress` reaches 1."""
    side = min(images.shape[2:])
    if smallest is None or smallest >= side or progress >= 1:
        return images
    steps = [*range(smallest, side, _SIZE_STEP), side]
    position = progress + _SIZE_JITTER * (2 * torch.rand(()).item() - 1)
    wanted = steps[min(max(int(position * len(steps)), 0), len(steps) - 1)]
    size = [round(length * wanted / side) for length in images.shape[2:]]
    return F.interpolate(_off_mps(images), size, mode="bilinear", antialias=True).to(images.device)


def sized_as(estimate: Tensor, target: Tensor) -> Tensor:
    """The teacher's map, averaged down to the size of the student's. Channels come last."""
    if estimate.shape == target.shape:
        return target
    height, width = estimate.shape[1:3]
    pooled = F.adaptive_avg_pool2d(_off_mps(target).permute(0, 3, 1, 2), (height, width))
    return pooled.permute(0, 2, 3, 1).to(target.device)


def _off_mps(tensor: Tensor) -> Tensor:
    """Apple's GPUs lack these two ways to shrink in some of the supported versions of PyTorch."""
    return tensor.cpu() if tensor.is_mps else tensor
