"""Lightning is installed under two names, whose classes are unrelated to each other."""

from typing import TYPE_CHECKING, Any

import lightning.pytorch
from lightning.pytorch.utilities.rank_zero import rank_zero_module

# Both packages print their notes through one shared logger, and importing either replaces it.
_logger = rank_zero_module.log
import pytorch_lightning  # noqa: E402

rank_zero_module.log = _logger

if TYPE_CHECKING:
    from lightning.pytorch import Callback as Callback
else:

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """Accepted by the Trainer of either package. Their LightningCLIs check the class."""


def package_of(instance: object) -> Any:
    """The package that this Trainer, LightningModule or datamodule comes from."""
    old = pytorch_lightning
    is_old = isinstance(instance, old.Trainer | old.LightningModule | old.LightningDataModule)
    return old if is_old else lightning.pytorch


def stock_callbacks(trainer: Any, *names: str) -> list[Any]:
    """The Trainer's callbacks of these classes of Lightning's."""
    kinds = tuple(getattr(package_of(trainer).callbacks, name) for name in names)
    return [callback for callback in trainer.callbacks if isinstance(callback, kinds)]


def overrides(instance: object, hook: str) -> bool:
    """Whether a LightningModule or a datamodule has its own version of this hook."""
    return instance is not None and package_of(instance).utilities.model_helpers.is_overridden(
        hook, instance
    )
