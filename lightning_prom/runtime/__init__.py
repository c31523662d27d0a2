"""Opens a packed file and runs it on photos, with NumPy, Pillow and the C kernels alone."""

from lightning_prom.runtime.model import Model

__all__ = ["Model"]
