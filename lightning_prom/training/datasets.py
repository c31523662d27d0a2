"""What the data sets of torchvision and of Hugging Face say about their classes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch.utils.data import (
    ConcatDataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    Subset,
)

from lightning_prom.training.batches import LABEL_KEYS

_EVEN_SAMPLERS = (RandomSampler, SequentialSampler, DistributedSampler)


def names_in(holder: object) -> list[str] | None:
    """Of a datamodule or a data set, unless it renumbers its labels on the way."""
    if isinstance(holder, Subset):
        return names_in(holder.dataset)
    if isinstance(holder, ConcatDataset):
        first, *others = map(names_in, holder.datasets)
        return first if all(names == first for names in others) else None
    if getattr(holder, "target_transform", None):
        return None
    names = getattr(holder, "classes", None) or getattr(holder, "categories", None)
    names = names or _names_of_feature(getattr(holder, "features", None))
    if not isinstance(names, list | tuple):
        return None
    # torchvision's ImageNet has a tuple of synonyms for each class.
    return [str(name[0] if isinstance(name, tuple) else name) for name in names]


def class_counts(loader: Any, classes: int) -> list[int] | None:
    """How many images of each class an epoch has, if the loader says so without being read."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    targets = _targets(loader.dataset) if type(sampler) in _EVEN_SAMPLERS else None
    if targets is None or not len(targets) or targets.min() < 0 or targets.max() >= classes:
        return None
    return targets.bincount(minlength=classes).tolist()


def _targets(dataset: object) -> torch.Tensor | None:
    if isinstance(dataset, Subset):
        whole = _targets(dataset.dataset)
        return None if whole is None else whole[torch.as_tensor(dataset.indices)]
    if not type(dataset).__module__.startswith("torchvision.") or not names_in(dataset):
        return None  # another class may mean anything by its `targets`
    targets = getattr(dataset, "targets", None)
    return None if targets is None else torch.as_tensor(targets)


def _names_of_feature(features: object) -> Any:
    """Hugging Face's ClassLabel, alone or in a list."""
    if not isinstance(features, Mapping):
        return None
    feature = next((features[key] for key in LABEL_KEYS if key in features), None)
    return getattr(getattr(feature, "feature", feature), "names", None)
