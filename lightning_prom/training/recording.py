"""What a fit shows about a network: its classes, its input and where its weights come from."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import Subset

from lightning_prom.inspection import is_trained
from lightning_prom.models.architectures import head_size
from lightning_prom.models.info import describe, preprocessing_in_use
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import facts_of
from lightning_prom.training.data import ImageFolderDataModule
from lightning_prom.watching import refuse_bypass


class Recorder:
    """Made before the first step, while the network still has the weights that it came with.

    Attributes:
        facts: The fields of its Description that this fit settles.
    """

    def __init__(self, trainer: Trainer, network: nn.Module) -> None:
        # timm records the facts of its weights on a network even if it has not loaded them.
        before = facts_of(network) if is_trained(network) else describe(network)
        self.facts: dict[str, Any] = {
            "license": before.license,
            "base": before.name or before.base,
            "input_shape": None,
        }
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, ImageFolderDataModule):
            self.facts |= data.facts()
        else:
            names = _names(data) or _names_in(trainer.train_dataloader, head_size(network))
            steps = preprocessing_in_use(network)
            self.facts |= {"classes": names, "labels": names, "preprocessing": steps}
            self.facts["split"] = before.split
        self._expected: Preprocessing | None = self.facts["preprocessing"]
        self._network = network

    def see(self, images: object) -> None:
        """Note the network's real input, and drop a preprocessing that cannot have made it."""
        steps, shape = self._expected, None
        if isinstance(images, Tensor) and images.ndim == 4 and images.numel():
            shape = tuple(images.shape[1:])
            if self.facts["input_shape"] is None:  # conversion had no input to go by
                refuse_bypass(self._network, shape, training=True)
            steps = steps if steps and has_made(steps, images) else None
        self.facts |= {"input_shape": shape, "preprocessing": steps if shape else None}


def has_made(steps: Preprocessing, images: Tensor) -> bool:
    """Undoing the normalization gives whole pixel values again. Erased patches are a minority."""
    if images.shape[1:] != steps.input_size or not images.is_floating_point():
        return False
    mean, std = torch.tensor([steps.mean, steps.std]).view(2, -1, 1, 1)
    values = images[:8].detach().cpu().float()
    pixels = (values * std + mean) * 255
    # Half precision blurs the values, by as much as a whole level.
    blur = values.abs() * std * 255 * torch.finfo(images.dtype).eps
    is_whole = (pixels - pixels.round().clamp(0, 255)).abs() <= 0.01 + blur
    return bool(is_whole.float().mean() > 0.5)


def _names(holder: object) -> list[str] | None:
    names = getattr(holder, "classes", None)
    return [str(name) for name in names] if isinstance(names, list | tuple) else None


def _names_in(loader: object, outputs: int | None) -> list[str] | None:
    """As torchvision's data sets have them, unless the labels are renumbered on the way."""
    dataset = getattr(loader, "dataset", None)
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    names = None if getattr(dataset, "target_transform", None) else _names(dataset)
    return names if names and len(names) == outputs else None
