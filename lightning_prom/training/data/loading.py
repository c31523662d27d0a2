"""Decode images into batches, and get past the files that cannot be read."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from lightning_prom.errors import PROMError, warn
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import UnreadableImage, read_image
from lightning_prom.training.data.folders import Samples


class Item(NamedTuple):
    pixels: Tensor | None
    label: int
    problems: list[str]


class Images(Dataset[Item]):
    """In training the next readable image stands in for a broken one, so that batches stay full."""

    def __init__(
        self,
        samples: Samples,
        to_pixels: Callable[[Image], Tensor],
        preprocessing: Preprocessing,
        training: bool,
        reported: set[str],
    ) -> None:
        self.samples = samples
        self.to_pixels = to_pixels
        self.preprocessing = preprocessing
        self.training = training
        self.reported = reported

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Item:
        # The smallest random crop has about a quarter of the side.
        enough = 4 * max(self.preprocessing.input_size[1:]) if self.training else None
        problems: list[str] = []
        for offset in range(len(self) if self.training else 1):
            path, label = self.samples[(index + offset) % len(self)]
            try:
                image = read_image(path, enough, self.preprocessing.value_range)
                return Item(self.to_pixels(image), label, problems)
            except UnreadableImage as error:
                problems.append(str(error))
        return Item(None, -1, problems)

    def collate(self, items: list[Item]) -> tuple[Tensor, Tensor, list[str]]:
        pixels = [item.pixels for item in items if item.pixels is not None]
        images = torch.stack(pixels) if pixels else torch.empty(0, *self.preprocessing.input_size)
        labels = torch.tensor([item.label for item in items if item.pixels is not None]).long()
        problems = [problem for item in items for problem in item.problems]
        return self.preprocessing.normalize(images), labels, problems


class ImageLoader(DataLoader[Item]):
    """Yields (images, labels), and warns once of each broken file, in the main process."""

    dataset: Images

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:  # type: ignore[override]
        batch: Any
        for batch in super().__iter__():
            images, labels, problems = batch
            if self.dataset.training and not len(labels):
                raise PROMError(f"No training image can be read: {problems[0]}.")
            for problem in problems:
                if problem not in self.dataset.reported:
                    self.dataset.reported.add(problem)
                    warn(f"Skipped an image: {problem}.")
            yield images, labels


class UnpaddedSampler(DistributedSampler[int]):
    """Gives each image to one rank. The stock sampler repeats some to make the shares equal."""

    def __init__(self, dataset: Images, ranks: int, rank: int) -> None:
        super().__init__(dataset, ranks, rank, shuffle=False)
        self._share = range(rank, len(dataset), ranks)

    def __iter__(self) -> Iterator[int]:
        return iter(self._share)

    def __len__(self) -> int:
        return len(self._share)


def ends_in_a_repeat(loader: Any, batch_idx: int) -> bool:
    """Whether DDP's stock sampler filled up this batch with an image that another rank has."""
    sampler = getattr(loader, "sampler", None)
    if type(sampler) is not DistributedSampler or sampler.drop_last or loader.drop_last:
        return False
    is_short = len(sampler) * sampler.num_replicas - len(loader.dataset) >= (
        sampler.num_replicas - sampler.rank
    )
    return is_short and batch_idx == len(loader) - 1


def spare_cores(processes: int, on_cpu: bool) -> int:
    """Workers for one of the training processes on this machine: its other cores, up to 8."""
    total = os.cpu_count() or 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else total
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    is_one_of_srun = "SLURM_LOCALID" in os.environ and os.environ.get("SLURM_NTASKS", "1") != "1"
    if granted.isdigit():
        cores = min(cores, int(granted))
    if not (is_one_of_srun and cores < total):  # or srun has shared the cores out already
        cores //= processes
    return 0 if on_cpu and cores <= 2 else min(max(cores - 1, 0), 8)
