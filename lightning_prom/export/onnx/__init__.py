"""Export to ONNX, in standard operators: the way to phones and other runtimes."""

from lightning_prom.export.onnx.files import session_for
from lightning_prom.export.onnx.static import static_onnx
from lightning_prom.export.onnx.writing import export_onnx

__all__ = ["export_onnx", "session_for", "static_onnx"]
