"""What ONNX files with either kind of scales share: their metadata, and a run in ONNX Runtime."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from lightning_prom.errors import PROMError, check_number, import_extra
from lightning_prom.models.description import Description
from lightning_prom.runtime.op_types import Shape
from lightning_prom.runtime.preprocessing import NO_INPUT_SIZE

OPSET = 18
INPUT, BATCH = "images", "batch"  # the names of the input and of its first axis

# Not the names of the data or of the starting weights, which may be those of local folders
_RECORDED = ("labels", "classes", "preprocessing", "input_range", "split", "license")
_LARGEST_BATCH = 65_536


def check_options(batch_size: int | None, symmetric: bool, has_fixed_scales: bool) -> None:
    if batch_size is not None:
        check_number("The batch size", batch_size, 1, _LARGEST_BATCH, whole=True)
    if not isinstance(symmetric, bool):
        raise PROMError(f"symmetric must be True or False, not {symmetric!r}.")
    if symmetric and not has_fixed_scales:
        raise PROMError("Symmetric int8 takes fixed scales. Add calibrate=inputs or --calibrate.")


def input_size_of(description: Description) -> Shape:
    if description.input_size is None:
        raise PROMError(f"The model {NO_INPUT_SIZE}")
    return description.input_size


def finished(model: Any, description: Description) -> bytes:
    model.producer_name, model.producer_version = "lightning-prom", ""
    record = description.for_shipping().to_dict()
    keys = [*filter(record.get, _RECORDED), "activation"]  # without which a file means softmax
    metadata = {key: json.dumps(record[key]) for key in keys}
    import_extra("onnx", "onnx").helper.set_model_props(model, metadata)
    return model.SerializeToString()


def with_batch_size(content: bytes, batch_size: int | None) -> bytes:
    """The same graph with a fixed shape for every value, which accelerators plan with."""
    if batch_size is None:
        return content
    onnx = import_extra("onnx", "onnx")
    model = onnx.load_from_string(content)
    model.graph.ClearField("value_info")
    for value in (*model.graph.input, *model.graph.output):
        for axis in value.type.tensor_type.shape.dim:
            if axis.dim_param == BATCH:
                axis.dim_value = int(batch_size)
    return onnx.shape_inference.infer_shapes(model, data_prop=True).SerializeToString()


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
