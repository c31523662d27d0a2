"""Export to ONNX, in standard operators: the way to phones and other runtimes."""

from lightning_prom.export.onnx.writing import export_onnx

__all__ = ["export_onnx"]
