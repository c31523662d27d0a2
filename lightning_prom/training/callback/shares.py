"""The shares of −1, 0 and +1 among the ternary weights, and how many of them flip."""

import torch
from torch import Tensor, nn

from lightning_prom.layers import quantized_layers

SHARES = ("minus_one", "zero", "plus_one", "flipped")
Shares = dict[str, float]


class ShareMeter:
    def __init__(self, model: nn.Module) -> None:
        self._layers = {n: layer for n, layer in quantized_layers(model) if layer.rule.is_ternary}
        self._previous = {name: self._codes(name) for name in self._layers}

    def measure(self) -> tuple[Shares, dict[str, Shares]]:
        """Overall and per layer. A flip is any change of code since the last measurement."""
        if not self._layers:
            return {}, {}
        rows = []
        for name, previous in self._previous.items():
            codes = self._previous[name] = self._codes(name)
            masks = (codes < 0, codes == 0, codes > 0, codes != previous)
            rows.append(torch.stack([mask.count_nonzero() for mask in masks]))
        counts = torch.stack(rows).cpu().double()  # the one transfer from a GPU
        total, *layers = (
            dict(zip(SHARES, (row / row[:3].sum()).tolist(), strict=True))
            for row in (counts.sum(0), *counts)
        )
        return total, dict(zip(self._layers, layers, strict=True))

    def _codes(self, name: str) -> Tensor:
        return self._layers[name].quantized_weight()[0].to(torch.int8)
