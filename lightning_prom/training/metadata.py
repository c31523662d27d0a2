"""What a fit shows about a network: its classes, its input and where its weights come from."""

from typing import Any, TypeGuard

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_prom.conversion.inspection import is_trained
from lightning_prom.conversion.tracing import refuse_bypass
from lightning_prom.models.architectures import head_size
from lightning_prom.models.info import describe, preprocessing_in_use
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.training.data import ImageFolderDataModule
from lightning_prom.training.datasets import names_in


class MetadataRecorder:
    """Made before the first step, while the network still has the weights that it came with.

    Attributes:
        fields: The fields of its Description that this fit settles.
    """

    def __init__(self, trainer: Trainer, network: nn.Module) -> None:
        # timm records the metadata of its weights on a network even if it has not loaded them.
        before = metadata_of(network) if is_trained(network) else describe(network)
        self.fields: dict[str, Any] = {
            "license": before.license,
            "base": before.name or before.base,
            "input_shape": None,
            "input_range": None,
        }
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, ImageFolderDataModule):
            self.fields |= data.metadata()
        else:
            listed = names_in(getattr(trainer.train_dataloader, "dataset", None)) or []
            names = names_in(data) or (listed if len(listed) == head_size(network) else None)
            steps = preprocessing_in_use(network)
            self.fields |= {"classes": names, "labels": names, "preprocessing": steps}
            self.fields["split"] = before.after_training(same_head=True).split
        self._expected: Preprocessing | None = self.fields["preprocessing"]
        self._network = network
        self._range: Tensor | None = None  # on the input's device, so that no step waits for it

    def see(self, images: object) -> None:
        """Note the network's real input, and drop a preprocessing that cannot have made it."""
        steps, shape = self._expected, None
        if _is_batch(images):
            shape = tuple(images.shape[1:])
            if self.fields["input_shape"] is None:  # conversion had no input to go by
                refuse_bypass(self._network, shape, training=True)
            steps = steps if steps and has_made(steps, images) else None
        self.fields |= {"input_shape": shape, "preprocessing": steps if shape else None}

    @property
    def needs_range(self) -> bool:
        """Without preprocessing, only the values that a network has seen describe its input."""
        return self.fields["preprocessing"] is None or self.fields["input_shape"] is None

    def widen_range(self, found: Tensor | None) -> None:
        """By what `range_of` has found in a batch."""
        if found is not None and self._range is not None and found.shape == self._range.shape:
            found = torch.fmax(found, self._range.to(found.device))
        self._range = self._range if found is None else found

    def settled(self) -> dict[str, Any]:
        """The fields, with the range so far. This waits for the device."""
        shape, ends = self.fields["input_shape"], self._range
        if ends is None or not shape or shape[0] != len(ends):
            return self.fields
        ends = ends.cpu().nan_to_num(0) * torch.tensor([-1, 1])
        return self.fields | {"input_range": ends.sort().values.tolist()}


def range_of(batch: object) -> Tensor | None:
    """For each channel, its least value negated and its largest. NaN where one is not finite."""
    if not _is_batch(batch) or batch.ndim == 2 or batch.is_complex():
        return None
    values, axes = batch.detach().float(), (0, *range(2, batch.ndim))
    ends = torch.stack([-values.amin(axes), values.amax(axes)], dim=1)
    return ends.where(ends.isfinite(), torch.nan)


def _is_batch(value: object) -> TypeGuard[Tensor]:
    """Of the shape (N, C, H, W) or (N, C, L), or (N, L) without an axis of channels."""
    return isinstance(value, Tensor) and value.ndim in (2, 3, 4) and value.numel() > 0


def has_made(steps: Preprocessing, images: Tensor) -> bool:
    is_its_shape = images.shape[1:] == steps.input_size and images.is_floating_point()
    return is_its_shape and steps.has_normalized(images[:8])
