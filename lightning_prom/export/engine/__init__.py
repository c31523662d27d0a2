"""Integer inference on the CPU: lowering in Python, kernels in C."""

from lightning_prom.export.engine.engine import Engine

__all__ = ["Engine"]
