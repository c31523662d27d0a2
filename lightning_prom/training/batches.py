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


class Targets:
    """Turns labels into class numbers, or into a row of probabilities for each image.

    Their shapes are checked at once. Their values are checked on their device, and the verdicts
    wait there for `raise_if_invalid`, so that a training step need not wait for a GPU.
    """

    def __init__(self) -> None:
        self._verdicts: dict[str, Tensor] = {}  # by the message for a false one

    def __call__(self, logits: Tensor, labels: Any, multilabel: bool) -> Tensor:
        if logits.ndim != 2:
            raise PROMError(f"The logits must be [images, classes], not {list(logits.shape)}.")
        if logits.shape[1] == 1 and not multilabel:
            raise PROMError(
                "The network has one output, whose softmax is always 1. For two classes, give it "
                "two outputs and the labels 0 and 1, or pass multilabel=True. Otherwise: "
                + _OWN_MODULE
            )
        if not isinstance(labels, Tensor):
            raise PROMError("A batch must be (images, labels), with the labels in a tensor.")
        if multilabel:
            return self._multi_hot(logits, labels)
        if labels.shape == logits.shape:
            return self._probabilities(labels.float())
        return self._class_numbers(logits, labels)

    def raise_if_invalid(self) -> None:
        verdicts, self._verdicts = self._verdicts, {}
        for message, is_valid in verdicts.items():
            if not is_valid:
                raise PROMError(message)

    def _require(self, are_valid: Tensor, message: str) -> None:
        self._verdicts[message] = are_valid.all() & self._verdicts.get(message, True)

    def _multi_hot(self, logits: Tensor, labels: Tensor) -> Tensor:
        rows = (labels[:, None] if labels.ndim == 1 else labels).float()
        message = (
            f"With several labels an image, the labels ({list(labels.shape)}) must be rows of "
            f"0 and 1, as the logits of {list(logits.shape)} are laid out. For class numbers, "
            "pass multilabel=False."
        )
        if rows.shape != logits.shape:
            raise PROMError(message)
        self._require((rows >= 0) & (rows <= 1), message)
        return rows

    def _probabilities(self, rows: Tensor) -> Tensor:
        self._require(
            (rows >= 0).all(1) & ((rows.sum(1) - 1).abs() <= 0.02),
            "A row of labels does not add up to 1, as with several labels an image, and "
            "ImageClassifier picks one class for each. Pass multilabel=True for those.",
        )
        return rows

    def _class_numbers(self, logits: Tensor, labels: Tensor) -> Tensor:
        images, classes = logits.shape
        message = (
            f"The labels ({labels.dtype}, {list(labels.shape)}) are neither class numbers nor "
            f"probabilities for logits of {list(logits.shape)}. {_OWN_MODULE}"
        )
        if labels.shape not in ((images,), (images, 1)):
            raise PROMError(message)
        if labels.is_floating_point():
            if classes - 1 > 2 / torch.finfo(labels.dtype).eps:
                raise PROMError(
                    f"The labels arrive as {labels.dtype}, which cannot tell {classes} class "
                    "numbers apart. Let the data set return them as integers."
                )
            self._require(labels == labels.round(), message)
        numbers = labels.flatten().long()
        valid = numbers.clamp(0, classes - 1)  # any other would crash a GPU before the verdict
        self._require(
            numbers == valid,
            f"A label is not one of the network's classes, 0 to {classes - 1}. Number the classes "
            "from 0, give the network an output for each, and leave out images without a label.",
        )
        return valid
