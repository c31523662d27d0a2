"""What ONNX files with either kind of scales share: their metadata, and a run in ONNX Runtime."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.models.description import Description

INPUT = "images"

# Not the names of the data or of the starting weights, which may be those of local folders
_RECORDED = ("labels", "classes", "preprocessing", "split", "license")


def finished(model: Any, description: Description) -> bytes:
    model.producer_name, model.producer_version = "lightning-prom", ""
    record = description.for_shipping().to_dict()
    keys = [*filter(record.get, _RECORDED), "activation"]  # without which a file means softmax
    metadata = {key: json.dumps(record[key]) for key in keys}
    import_extra("onnx", "onnx").helper.set_model_props(model, metadata)
    return model.SerializeToString()


def session_for(content: bytes) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """From a batch to the outputs by their names."""
    onnxruntime = import_extra("onnxruntime", "onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # its errors are raised too
    with _reported():
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(images: np.ndarray) -> dict[str, np.ndarray]:
        with _reported():
            return dict(zip(names, session.run(None, {INPUT: images}), strict=True))

    return run


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # its errors have no base class of their own
        raise PROMError(
            f"ONNX Runtime cannot run the file, so nothing was written: {error}\n"
            "Write the operation that it names in another way, or use Engine."
        ) from error
