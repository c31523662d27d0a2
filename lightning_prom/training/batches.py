"""Find the images, labels and logits in what loaders and networks return."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_prom.errors import PROMError, listing

_IMAGE_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x")
LABEL_KEYS = ("label", "labels", "target", "targets", "y")
_OWN_MODULE = "Write a LightningModule with the loss that you need; PROMCallback works with any."


def parts_of(batch: Any) -> Iterator[tuple[Tensor, Any]]:
    """The (images, labels) from each of the loaders that Lightning combined into this batch.

    The labels are None if the batch has none.
    """
    if isinstance(batch, Tensor):
        yield batch, None
    elif isinstance(batch, list | tuple) and batch and isinstance(batch[0], Tensor):
        yield batch[0], batch[1] if len(batch) > 1 else None
    elif isinstance(batch, Mapping) and any(isinstance(v, Tensor) for v in batch.values()):
        images, labels = (
            next((batch[key] for key in keys if key in batch), None)
            for keys in (_IMAGE_KEYS, LABEL_KEYS)
        )
        if not isinstance(images, Tensor):
            raise PROMError(
                f"A batch has the keys {listing(map(str, batch))}. Call them 'image' and 'label'."
            )
        yield images, labels
    elif isinstance(batch, list | tuple | Mapping):
        for inner in batch.values() if isinstance(batch, Mapping) else batch:
            yield from parts_of(inner)
    elif batch is not None:  # None stands for a loader that has run out before the others
        raise PROMError(f"A batch must be (images, labels), but holds a {type(batch).__name__}.")


def logits_of(output: Any) -> Tensor:
    """The output itself; or its entry called logits, its only entry, or the first of a tuple."""
    logits = output
    if isinstance(output, Mapping):
        logits = next(iter(output.values())) if len(output) == 1 else output.get("logits")
    elif hasattr(output, "logits"):
        logits = output.logits
    elif isinstance(output, list | tuple) and output:
        logits = output[0]
    if not isinstance(logits, Tensor):
        raise PROMError(
            f"The network returns a {type(output).__name__} without logits. Return them as a "
            "tensor, first in a tuple, or in a dict under 'logits'."
        )
    return logits


def targets_for(logits: Tensor, labels: Any, multilabel: bool = False) -> Tensor:
    """Class numbers, or a row of probabilities for each image. Only a softmax's add up to 1."""
    if logits.ndim != 2:
        raise PROMError(f"The logits must be [images, classes], not {list(logits.shape)}.")
    if logits.shape[1] == 1 and not multilabel:
        raise PROMError(
            "The network has one output, whose softmax is always 1. For two classes, give it two "
            f"outputs and the labels 0 and 1, or pass multilabel=True. Otherwise: {_OWN_MODULE}"
        )
    if not isinstance(labels, Tensor):
        raise PROMError("A batch must be (images, labels), with the labels in a tensor.")
    if multilabel:
        rows = (labels[:, None] if labels.ndim == 1 else labels).float()
        if rows.shape != logits.shape or rows.min() < 0 or rows.max() > 1:
            raise PROMError(
                f"With several labels an image, the labels ({list(labels.shape)}) must be rows of "
                f"0 and 1, as the logits of {list(logits.shape)} are laid out. For class numbers, "
                "pass multilabel=False."
            )
        return rows
    if labels.shape == logits.shape:
        rows = labels.float()
        if (rows < 0).any() or ((rows.sum(1) - 1).abs() > 0.02).any():
            raise PROMError(
                "A row of labels does not add up to 1, as with several labels an image, and "
                "ImageClassifier picks one class for each. Pass multilabel=True for those."
            )
        return rows
    if labels.shape not in ((len(logits),), (len(logits), 1)) or (
        labels.is_floating_point() and not torch.equal(labels, labels.round())
    ):
        raise PROMError(
            f"The labels ({labels.dtype}, {list(labels.shape)}) are neither class numbers nor "
            f"probabilities for logits of {list(logits.shape)}. {_OWN_MODULE}"
        )
    return labels.flatten().long()
