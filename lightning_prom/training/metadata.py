"""What a fit shows about a network: its classes, its input and where its weights come from."""

from typing import Any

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

    def see(self, images: object) -> None:
        """Note the network's real input, and drop a preprocessing that cannot have made it."""
        steps, shape = self._expected, None
        if isinstance(images, Tensor) and images.ndim == 4 and images.numel():
            shape = tuple(images.shape[1:])
            if self.fields["input_shape"] is None:  # conversion had no input to go by
                refuse_bypass(self._network, shape, training=True)
            steps = steps if steps and has_made(steps, images) else None
        self.fields |= {"input_shape": shape, "preprocessing": steps if shape else None}


def has_made(steps: Preprocessing, images: Tensor) -> bool:
    is_its_shape = images.shape[1:] == steps.input_size and images.is_floating_point()
    return is_its_shape and steps.has_normalized(images[:8])
