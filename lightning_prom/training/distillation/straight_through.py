"""For any other student: it trains as PROM networks always do, rounded in every step."""

from collections import defaultdict
from typing import Any

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.training.distillation.module import Distiller
from lightning_prom.training.distillation.shampoo import Shampoo

_SHAMPOO_RATE, _ADAMW_RATE = 6e-3, 1e-3
_BLOCKWISE_RATES = 5e-3, 2e-2  # for kernels and for norms, where each block has its own target
_SHAMPOO_LIMIT = 12e6  # parameters; in larger networks its step costs more than the batch


class StraightThrough(Distiller):
    def configure_optimizers(self) -> torch.optim.Optimizer:
        is_small = sum(p.numel() for p in self.network.parameters()) < _SHAMPOO_LIMIT
        large = _BLOCKWISE_RATES if self.start.is_blockwise else (_ADAMW_RATE, _ADAMW_RATE)
        kernels, vectors = (_SHAMPOO_RATE, _SHAMPOO_RATE) if is_small else large
        # No norm follows the adapters and the last layer, so they need smaller steps.
        peaks = {"kernels": kernels, "vectors": vectors, "matrices": _ADAMW_RATE}
        kinds = defaultdict(list)
        for p in self.parameters():
            kinds["vectors" if p.ndim < 2 else "matrices" if p.ndim == 2 else "kernels"].append(p)
        groups = [
            {"params": ps, "peak": peaks[k], "end": 1, "weight_decay": 0.01 * (k != "vectors")}
            for k, ps in kinds.items()
        ]
        return (Shampoo if is_small else torch.optim.AdamW)(groups, lr=0, foreach=True)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Dropout would only keep the student from its teacher. The polish keeps the statistics."""
        super().on_train_batch_start(batch, batch_idx)
        for part in self.network.modules():
            is_random = "Dropout" in type(part).__name__ or "StochasticDepth" in type(part).__name__
            part.training = not (is_random or (self._is_polishing and isinstance(part, _BatchNorm)))
