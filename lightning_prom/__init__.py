"""Make a CNN ternary: 1×1 convolutions get weights in {−1, 0, 1}, and all else int8."""

from lightning_prom.callback import PROMCallback
from lightning_prom.classifier import ImageClassifier
from lightning_prom.conversion import Scheme, convert
from lightning_prom.cost import estimate_cost
from lightning_prom.data import ImageFolderDataModule
from lightning_prom.engine import Engine
from lightning_prom.errors import PROMError, PROMWarning
from lightning_prom.onnx import export_onnx
from lightning_prom.packing import load_packed, save_packed
from lightning_prom.warmstart import warm_start

__all__ = [
    "Engine",
    "ImageClassifier",
    "ImageFolderDataModule",
    "PROMCallback",
    "PROMError",
    "PROMWarning",
    "Scheme",
    "convert",
    "estimate_cost",
    "export_onnx",
    "load_packed",
    "save_packed",
    "warm_start",
]
