"""Export to ONNX, in standard operators: the way to phones and other runtimes."""

from lightning_prom.export.onnx.files import session_for
from lightning_prom.export.onnx.static import static_onnx, static_session, translated
from lightning_prom.export.onnx.writing import dynamic_onnx, export_onnx

__all__ = [
    "dynamic_onnx",
    "export_onnx",
    "session_for",
    "static_onnx",
    "static_session",
    "translated",
]
