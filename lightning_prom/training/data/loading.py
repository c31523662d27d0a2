"""Decode images into batches, and get past the files that cannot be read."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, get_worker_info

from lightning_prom.errors import PROMError, warn
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import UnreadableImage, read_image
from lightning_prom.training.data.samples import Label, Samples

FEW_BROKEN, _MOST_BROKEN = 5, 0.05  # files, and their share


class Item(NamedTuple):
    pixels: Tensor | None
    label: Label
    path: str
    problems: list[str]


class Batch(NamedTuple):
    images: Tensor
    targets: Tensor
    paths: list[str]
    problems: list[str]


class Images(Dataset[Item]):
    """In training the next readable image stands in for a broken one, so that batches stay full.

    `multi_hot` is the number of classes, if each image's labels should be a row of 0 and 1.
    """

    def __init__(
        self,
        samples: Samples,
        to_pixels: Callable[[Image], Tensor],
        preprocessing: Preprocessing,
        training: bool,
        reported: set[str],
        multi_hot: int | None = None,
    ) -> None:
        self.samples = samples
        self.to_pixels = to_pixels
        self.preprocessing = preprocessing
        self.training = training
        self.reported = reported
        self.multi_hot = multi_hot
        self.broken: dict[str, None] = {}
        self.epoch_seed: Tensor | None = None  # in shared memory, where lasting workers see it

    def __len__(self) -> int:
        return len(self.samples)

    def __getitems__(self, indices: list[int]) -> list[Item]:
        """A worker's own random state is in no checkpoint, so each batch is seeded anew."""
        if self.epoch_seed is not None and get_worker_info():
            torch.default_generator.manual_seed(hash((int(self.epoch_seed), *indices)))
        return [self[index] for index in indices]

    def __getitem__(self, index: int) -> Item:
        # The smallest random crop has about a quarter of the side.
        enough = 4 * max(self.preprocessing.input_size[1:]) if self.training else None
        problems: list[str] = []
        for offset in range(len(self) if self.training else 1):
            path, label = self.samples[(index + offset) % len(self)]
            try:
                image = read_image(path, enough, self.preprocessing.value_range)
                return Item(self.to_pixels(image), label, path, problems)
            except UnreadableImage as error:
                problems.append(str(error))
        return Item(None, -1, "", problems)

    def collate(self, items: list[Item]) -> Batch:
        pixels = [item.pixels for item in items if item.pixels is not None]
        images = torch.stack(pixels) if pixels else torch.empty(0, *self.preprocessing.input_size)
        read = [item for item in items if item.pixels is not None]
        targets = self._targets([item.label for item in read])
        problems = [problem for item in items for problem in item.problems]
        if not images.is_floating_point():  # or a transform of the user's has normalized them
            images = self.preprocessing.normalize(images)
        return Batch(images, targets, [item.path for item in read], problems)

    def _targets(self, labels: list[Label]) -> Tensor:
        if self.multi_hot is None:
            return torch.tensor(labels).long()
        rows = torch.zeros(len(labels), self.multi_hot)
        for row, label in zip(rows, labels, strict=True):
            row[list(label) if isinstance(label, tuple) else label] = 1
        return rows

    def report(self, problems: Sequence[str]) -> None:
        """In the main process: warn once of each broken file, and refuse too many."""
        self.broken |= dict.fromkeys(problems)
        if len(self.broken) > min(max(FEW_BROKEN, _MOST_BROKEN * len(self)), len(self) / 2):
            raise too_many_broken([*self.broken], f"{len(self):,}")
        for problem in problems:
            if problem not in self.reported:
                self.reported.add(problem)
                warn(f"Skipped an image: {problem}.")


def too_many_broken(problems: Sequence[str], total: str) -> PROMError:
    return PROMError(
        f"At least {len(problems):,} of {total} images cannot be read, which is too many to skip. "
        f"Mend or remove them. The first: {problems[0]}."
    )


class ImageLoader(DataLoader[Item]):
    """Yields (images, labels), and reports broken files."""

    dataset: Images

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:  # type: ignore[override]
        return ((batch.images, batch.targets) for batch in self.batches())

    def batches(self) -> Iterator[Batch]:
        if self.dataset.training and self.num_workers and self.persistent_workers:
            if self.dataset.epoch_seed is None:
                self.dataset.epoch_seed = torch.zeros((), dtype=torch.int64).share_memory_()
            self.dataset.epoch_seed.random_()
        batch: Any
        for batch in super().__iter__():
            self.dataset.report(batch.problems)
            yield batch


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


def worker_options(count: int) -> dict[str, Any]:
    """For an ImageLoader. Workers last for the run, since spawning them takes many seconds."""
    if not count:
        return {}
    return {
        "num_workers": count,
        "persistent_workers": True,
        "worker_init_fn": _leave_signals_to_the_parent,
        # Only a worker's start draws from it, which would set a resumed run's numbers apart.
        "generator": torch.Generator(),
    }


def _leave_signals_to_the_parent(_: int) -> None:
    """Terminals and schedulers signal the whole job, whose last step still needs its workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":

        def end_when_the_parent_asks() -> None:
            while signal.sigwaitinfo([signal.SIGTERM]).si_pid != os.getppid():
                pass
            os._exit(0)

        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        threading.Thread(target=end_when_the_parent_asks, daemon=True).start()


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
