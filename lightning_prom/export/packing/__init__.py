"""A network at its real size, in one safetensors file. docs/file-format.md is the reference."""

from lightning_prom.export.packing.models import load_packed, pack, save_packed

__all__ = ["load_packed", "pack", "save_packed"]
