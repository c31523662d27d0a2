"""Export to ONNX, in standard operators: the way to phones and other runtimes."""

from lightning_prom.export.onnx.files import check_options, session_for, with_batch_size
from lightning_prom.export.onnx.static import static_onnx, static_session, translated
from lightning_prom.export.onnx.writing import dynamic_onnx, export_onnx

__all__ = [
    "check_options",
    "dynamic_onnx",
    "export_onnx",
    "session_for",
    "static_onnx",
    "static_session",
    "translated",
    "with_batch_size",
]
