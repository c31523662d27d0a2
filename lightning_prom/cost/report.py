"""Operation counts, and the sizes and energies that follow from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_prom.cost.formats import FORMATS, INT32_ADD_FJ, UNIFORM_FORMATS
from lightning_prom.errors import PROMError, listing, suggest
from lightning_prom.files import megabytes
from lightning_prom.runtime.trits import split_terms

_TOTALS = ("additions", "multiplications", "size_bytes", "energy_uj_45nm", "energy_uj_7nm")
_NODES = (45, 7)


@dataclass(frozen=True)
class LayerCost:
    """One convolution, linear layer or other matrix product, over all its calls for one image."""

    name: str
    kind: str  # pointwise, depthwise, grouped, dense, transposed, linear or matmul
    format: str
    weights: int  # 0 if an earlier layer holds the same tensor
    outputs: int
    fan_in: float  # the mean number of inputs of an output
    _codes: Callable[[], Tensor] | None = field(default=None, repr=False, compare=False)
    terms: int = 1  # each is priced as one more ternary layer

    @property
    def full_format(self) -> str:
        """The format, with the number of terms if there are several."""
        return self.format if self.terms == 1 else f"{self.format}-{self.terms}-terms"

    @property
    def products(self) -> int:
        """Of a weight and an input. Those of a ternary weight need no multiplication."""
        return round(self.outputs * self.fan_in)

    @property
    def additions(self) -> int:
        return self.terms * max(self.products - self.outputs, 0)

    @property
    def multiplications(self) -> int:
        return 0 if self.format == "ternary" else self.products

    @property
    def size_bytes(self) -> float:
        return self.terms * self.weights * FORMATS[self.format].bits / 8

    @property
    def energy_uj_45nm(self) -> float:
        return sum(self.energy_split(45))

    @property
    def energy_uj_7nm(self) -> float:
        return sum(self.energy_split(7))

    def energy_split(self, node: int) -> tuple[float, float]:
        """The microjoules of the additions and of the multiplications, at 45 or 7 nm."""
        return self._price(self.additions, self.multiplications, node)

    def energy_uj_with_int32_sums(self, node: int) -> float:
        """The energy if integers add up in 32 bits. The paper prices sums in their own format."""
        additions, multiplications = self.energy_split(node)
        if not self.format.startswith("float"):
            additions = self.additions * INT32_ADD_FJ[node] / 1e9
        return additions + multiplications

    def energy_uj_skipping_zeros(self, node: int) -> float:
        """The energy on hardware that does no work for a weight whose code is 0."""
        if self._signs is None:
            return sum(self.energy_split(node))
        used = self._signs[:, 0] + self._signs[:, 2]
        positions = self.terms * self.outputs // len(used)
        additions = positions * int((used - 1).clamp(min=0).sum())
        return sum(self._price(additions, positions * int(used.sum()), node))

    @property
    def shares(self) -> tuple[float, ...] | None:
        """The shares of negative, zero and positive codes, in all terms; None for a float layer."""
        if self._signs is None:
            return None
        return tuple((self._signs.sum(0).double() / self._signs.sum()).tolist())

    @cached_property
    def _signs(self) -> Tensor | None:
        """Counts per term and output channel. The only figure that reads weights, so it is lazy."""
        if self._codes is None:
            return None
        codes = torch.cat(split_terms(self._codes().flatten(1), self.terms))
        balance, used = codes.sign().sum(1).long().cpu(), codes.count_nonzero(1).cpu()
        counts = [(used - balance) // 2, codes.shape[1] - used, (used + balance) // 2]
        return torch.stack(counts, dim=1)

    def _price(self, additions: int, multiplications: int, node: int) -> tuple[float, float]:
        if node not in _NODES:
            raise PROMError(f"Energies are known for 45 and 7 nm, not for {node!r}.")
        _, add_fj, multiply_fj = FORMATS[self.format]
        return additions * add_fj[node] / 1e9, multiplications * multiply_fj[node] / 1e9


@dataclass(frozen=True)
class CostReport:
    """A network's cost for one image. Energies are estimates; a megabyte is 10^6 bytes."""

    input_size: tuple[int, ...]
    layers: tuple[LayerCost, ...] = field(repr=False)
    other_parameters: int  # biases, norms, slopes, and the weights of uncounted layers
    other_bits: int
    uncounted: tuple[str, ...]  # layers with weights whose operations are not in the totals

    @property
    def most_terms(self) -> int:
        return max((layer.terms for layer in self.layers), default=1)

    @property
    def is_quantized(self) -> bool:
        return any(not layer.format.startswith("float") for layer in self.layers)

    @property
    def additions(self) -> int:
        return sum(layer.additions for layer in self.layers)

    @property
    def multiplications(self) -> int:
        return sum(layer.multiplications for layer in self.layers)

    @property
    def size_bytes(self) -> float:
        weights = sum(layer.size_bytes for layer in self.layers)
        return weights + self.other_parameters * self.other_bits / 8

    @property
    def size_mb(self) -> float:
        return self.size_bytes / 1e6

    @property
    def energy_uj_45nm(self) -> float:
        return sum(layer.energy_uj_45nm for layer in self.layers)

    @property
    def energy_uj_7nm(self) -> float:
        return sum(layer.energy_uj_7nm for layer in self.layers)

    def energy_uj_with_int32_sums(self, node: int) -> float:
        """The energy at 45 or 7 nm on hardware that adds integers up in 32 bits."""
        return sum(layer.energy_uj_with_int32_sums(node) for layer in self.layers)

    def energy_uj_skipping_zeros(self, node: int) -> float:
        """The energy at 45 or 7 nm on hardware that does no work for a weight whose code is 0."""
        return sum(layer.energy_uj_skipping_zeros(node) for layer in self.layers)

    def priced_as(self, format: str) -> "CostReport":
        """The same network with every layer in float32, float16, int8, int4 or int2."""
        if format not in UNIFORM_FORMATS:
            raise PROMError(f"Cannot price '{format}'. {suggest(format, UNIFORM_FORMATS)}")
        layers = tuple(replace(layer, format=format, _codes=None, terms=1) for layer in self.layers)
        return replace(self, layers=layers, other_bits=max(FORMATS[format].bits, 16))

    def to_dict(self) -> dict[str, Any]:
        """Every figure, in plain types."""
        return {
            "input_size": list(self.input_size),
            "size_mb": self.size_mb,
            **_figures(self),
            "formats": {name: _figures(self.priced_as(name)) for name in UNIFORM_FORMATS},
            "uncounted": list(self.uncounted),
            "layers": [
                {"name": layer.name, "kind": layer.kind, "format": layer.full_format}
                | _figures(layer)
                for layer in self.layers
            ],
        }

    def __str__(self) -> str:
        return (
            f"{megabytes(self.size_bytes)}; an estimated {self.energy_uj_45nm:.3g} µJ at 45 nm and "
            f"{self.energy_uj_7nm:.3g} µJ at 7 nm per {'×'.join(map(str, self.input_size))} input"
        ) + (f", without {listing(self.uncounted)}" if self.uncounted else "")


def kind_of(shape: Sequence[int], groups: int) -> str:
    """Of a layer whose weight has this shape."""
    if len(shape) == 2:
        return "linear"
    if max(shape[2:]) == 1:
        return "pointwise"
    return "dense" if groups == 1 else "depthwise" if shape[1] == 1 else "grouped"


def _figures(cost: CostReport | LayerCost) -> dict[str, float]:
    return (
        {name: getattr(cost, name) for name in _TOTALS}
        | {f"energy_uj_{n}nm_skipping_zeros": cost.energy_uj_skipping_zeros(n) for n in _NODES}
        | {f"energy_uj_{n}nm_with_int32_sums": cost.energy_uj_with_int32_sums(n) for n in _NODES}
    )
