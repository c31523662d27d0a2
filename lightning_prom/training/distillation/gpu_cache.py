"""Photos that stay on a GPU and are cropped there. Decoding each crop would leave it idle."""

import math
from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_prom.runtime.preprocessing import Size, sides

_FREE_SHARE = 0.4  # of the GPU's memory, may hold photos
_LONGEST = 4 / 3  # a crop's longer side over its shorter one


def fit_on(device: torch.device, photos: int, shape: tuple[int, int, int]) -> bool:
    needed = 2 * photos * math.prod(shape)  # in half precision
    return device.type == "cuda" and needed < _FREE_SHARE * torch.cuda.mem_get_info(device)[0]


class GPUCache:
    """Normalized photos of one size, with their labels."""

    def __init__(
        self, batches: Iterable[tuple[Tensor, Tensor]], labels: Tensor, device: torch.device
    ) -> None:
        """`batches` holds the photos with their indices. One that is missing is never drawn."""
        self._labels = labels.to(device)
        self._is_there = torch.zeros(len(labels), device=device)
        self._images = torch.empty(0)
        for images, indices in batches:
            if not len(self._images):
                shape = (len(labels), *images.shape[1:])
                self._images = torch.empty(shape, dtype=torch.half, device=device)
            self._images[indices] = images.to(device).half()
            self._is_there[indices] = 1

    def crops(
        self, size: Size, batch_size: int, weights: Tensor, least_area: float
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """As `RandomResizedCrop` and a random flip would make them, without end."""
        device = self._images.device
        weights = weights.to(device) * self._is_there
        shape = [batch_size, self._images.shape[1], *sides(size)]
        while True:
            for chosen in torch.multinomial(weights, 256 * batch_size, True).split(batch_size):
                area, stretch, x, y, flip = torch.rand(5, batch_size, device=device)
                side = (least_area + (1 - least_area) * area).sqrt()
                stretch = _LONGEST ** (stretch - 0.5)
                width, height = (side * stretch).clamp(max=1), (side / stretch).clamp(max=1)
                zero, sign = torch.zeros_like(x), torch.where(flip < 0.5, -1, 1)
                across = torch.stack([sign * width, zero, (2 * x - 1) * (1 - width)], 1)
                down = torch.stack([zero, height, (2 * y - 1) * (1 - height)], 1)
                grid = F.affine_grid(torch.stack([across, down], 1), shape, align_corners=False)
                photos = self._images[chosen].float()
                yield F.grid_sample(photos, grid, "bicubic", "border", False), self._labels[chosen]
