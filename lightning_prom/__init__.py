"""Make a CNN ternary: 1×1 convolutions get weights in {−1, 0, 1}, and all else int8."""

from lightning_prom.callback import PROMCallback
from lightning_prom.classifier import ImageClassifier
from lightning_prom.conversion import Scheme, convert
from lightning_prom.cost import estimate_cost
from lightning_prom.data import ImageFolderDataModule
from lightning_prom.errors import PROMError, PROMWarning
from lightning_prom.warmstart import warm_start

__all__ = [
    "ImageClassifier",
    "ImageFolderDataModule",
    "PROMCallback",
    "PROMError",
    "PROMWarning",
    "Scheme",
    "convert",
    "estimate_cost",
    "warm_start",
]
