"""Make a CNN ternary: 1×1 convolutions get weights in {−1, 0, 1}, and other layers int8 weights.

The method is in quantizers.py, layers.py and conversion/.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

__path__.append(str(Path(__file__).with_name("_old_paths")))  # for models pickled by 0.1.0

# PyTorch and Lightning take seconds to import, so each name is imported on first use.
_HOMES = {
    "Engine": "export.engine",
    "ImageClassifier": "training.classifier",
    "ImageFolderDataModule": "training.data",
    "PROMCallback": "training.callback",
    "PROMError": "errors",
    "PROMWarning": "errors",
    "Scheme": "conversion",
    "convert": "conversion",
    "distill": "training.distillation",
    "estimate_cost": "cost",
    "export_onnx": "export.onnx",
    "inherit": "ptq.inheritance",
    "load_packed": "export.packing",
    "save_packed": "export.packing",
    "warm_start": "ptq.warmstart",
}

if TYPE_CHECKING:
    from lightning_prom.conversion import Scheme as Scheme
    from lightning_prom.conversion import convert as convert
    from lightning_prom.cost import estimate_cost as estimate_cost
    from lightning_prom.errors import PROMError as PROMError
    from lightning_prom.errors import PROMWarning as PROMWarning
    from lightning_prom.export.engine import Engine as Engine
    from lightning_prom.export.onnx import export_onnx as export_onnx
    from lightning_prom.export.packing import load_packed as load_packed
    from lightning_prom.export.packing import save_packed as save_packed
    from lightning_prom.ptq.inheritance import inherit as inherit
    from lightning_prom.ptq.warmstart import warm_start as warm_start
    from lightning_prom.training.callback import PROMCallback as PROMCallback
    from lightning_prom.training.classifier import ImageClassifier as ImageClassifier
    from lightning_prom.training.data import ImageFolderDataModule as ImageFolderDataModule
    from lightning_prom.training.distillation import distill as distill
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
