"""Float weights → good ternary weights, fitted layer by layer to a few images."""

from lightning_prom.ptq.warmstart.fit import adopt_statistics, fit_codes, warm_start

__all__ = ["adopt_statistics", "fit_codes", "warm_start"]
