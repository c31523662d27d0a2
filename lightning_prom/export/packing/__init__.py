"""A network at its real size, in one safetensors file. docs/file-format.md is the reference."""

from lightning_prom.export.packing.loading import load_packed
from lightning_prom.export.packing.saving import calibrated, pack, redescribed, save_packed

__all__ = ["calibrated", "load_packed", "pack", "redescribed", "save_packed"]
