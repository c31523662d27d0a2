"""What the data sets of torchvision and of Hugging Face say about their classes."""

from collections.abc import Mapping
from typing import Any

from torch.utils.data import ConcatDataset, Subset

from lightning_prom.training.batches import LABEL_KEYS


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


def _names_of_feature(features: object) -> Any:
    """Hugging Face's ClassLabel, alone or in a list."""
    if not isinstance(features, Mapping):
        return None
    feature = next((features[key] for key in LABEL_KEYS if key in features), None)
    return getattr(getattr(feature, "feature", feature), "names", None)
