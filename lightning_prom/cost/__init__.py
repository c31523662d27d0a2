"""What a network costs in operations, bytes and energy, by the paper's rules."""

from lightning_prom.cost.estimate import estimate_cost
from lightning_prom.cost.report import CostReport, LayerCost

__all__ = ["CostReport", "LayerCost", "estimate_cost"]
