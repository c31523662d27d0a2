"""Lightning is installed under two names, whose classes are unrelated to each other."""

from typing import TYPE_CHECKING, Any

import lightning.pytorch
import pytorch_lightning

if TYPE_CHECKING:
    from lightning.pytorch import Callback as Callback
else:

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """Accepted by the Trainer of either package."""


def package_of(instance: object) -> Any:
    """The package that this Trainer, LightningModule or datamodule comes from."""
    old = pytorch_lightning
    is_old = isinstance(instance, old.Trainer | old.LightningModule | old.LightningDataModule)
    return old if is_old else lightning.pytorch


def overrides(instance: object, hook: str) -> bool:
    """Whether a LightningModule or a datamodule has its own version of this hook."""
    return instance is not None and package_of(instance).utilities.model_helpers.is_overridden(
        hook, instance
    )
