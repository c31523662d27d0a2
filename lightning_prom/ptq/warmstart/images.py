"""The batches that a fit keeps: a bounded number, whatever the iterable holds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_prom.errors import PROMError

MAX_IMAGES = 256
MAX_VALUES = MAX_IMAGES * 3 * 224 * 224
MAX_BATCHES = 32  # each takes two threads
_BATCH_SIZE = 32
_ENOUGH_IMAGES = 32


def keep_images(batches: Iterable[Any], model: nn.Module) -> list[Tensor]:
    """The first images, regrouped by size into batches on the model's device and in its dtype."""
    by_shape: dict[torch.Size, list[Tensor]] = defaultdict(list)
    like = next(model.parameters())
    singles = (image[None] for batch in _first(batches, MAX_IMAGES) for image in _images(batch))
    for image in _until_full(singles):
        by_shape[image.shape].append(image.to(like.device))
    groups = [torch.cat(images) for images in by_shape.values()]
    groups = [group.to(like.dtype) if group.is_floating_point() else group for group in groups]
    return [batch for group in groups for batch in group.split(_BATCH_SIZE)][:MAX_BATCHES]


def keep_batches(batches: Iterable[Any]) -> list[Any]:
    """The first batches, whole, as only the caller's `forward` knows their format."""
    return _until_full(_first(batches, MAX_BATCHES))


def copied(batch: Any) -> Any:
    """Loaders may reuse their buffers, and networks may write to their input."""
    return tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), batch)


def shortcoming(batches: list[Any]) -> str | None:
    """Why these images say too little about the network, if they do."""
    tensors = [images.float() for batch in batches if (images := _largest(batch)) is not None]
    if not tensors or any(images.ndim not in (3, 4) for images in tensors):
        return None  # the caller's `forward` makes the images
    if not all(images.isfinite().all() for images in tensors):
        return "some of its images hold NaN or infinity"
    # A fingerprint of each channel of each image, which is 0 if the channel is flat.
    spreads = [(rows - rows[..., :1]).abs().mean(2) for rows in (t.flatten(2) for t in tensors)]
    distinct = {tuple(row) for spread in spreads for row in spread.tolist() if any(row)}
    if len(distinct) < _ENOUGH_IMAGES:
        return f"it got only {len(distinct)} images that are neither blank nor repeated"
    is_photo = tensors[0].ndim == 4 and tensors[0].shape[1] <= 3  # a sensor may well be constant
    if is_photo and not all(any(channel) for channel in zip(*distinct, strict=False)):
        return "one channel is blank in all its images"
    return None


def _until_full(batches: Iterable[Any]) -> list[Any]:
    kept, count, values = [], 0, 0
    for batch in batches:
        kept.append(copied(batch))
        if (images := _largest(batch)) is not None:
            count, values = count + len(images), values + images.numel()
        if count >= MAX_IMAGES or values >= MAX_VALUES:
            break
    if not kept:
        raise PROMError(f"`batches` is empty. Pass training images, {MAX_IMAGES} if you have them.")
    return kept


def _first(batches: Iterable[Any], count: int) -> Iterator[Any]:
    if isinstance(batches, Tensor):
        raise PROMError("`batches` is one tensor, not an iterable of batches. Write [images].")
    if not isinstance(batches, Iterable):
        raise PROMError(
            f"`batches` must be iterable, like a DataLoader, not a {type(batches).__name__}."
        )
    return islice(batches, count)


def _images(batch: Any) -> Tensor:
    images = batch[0] if isinstance(batch, list | tuple) and batch else batch
    if not isinstance(images, Tensor) or images.ndim == 0:
        raise PROMError(
            f"A batch must be images or (images, labels), not a {type(images).__name__}. For any "
            "other format, say how to run it: forward=lambda network, batch: network(...)."
        )
    return images


def _largest(batch: Any) -> Tensor | None:
    """In a batch of unknown format, the tensor most likely to be the images."""
    tensors = [leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor) and leaf.ndim]
    return max(tensors, key=Tensor.numel, default=None)
