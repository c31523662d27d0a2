"""From a network or a packed file to an ONNX file."""

import contextlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.export.calibration.inputs import Inputs
from lightning_prom.export.checking import (
    Outputs,
    Trial,
    outputs_of,
    refuse_divergence,
    refuse_untrained,
)
from lightning_prom.export.metadata import check_labels, for_export, sized_by
from lightning_prom.export.onnx.dynamic import DynamicGraph
from lightning_prom.export.onnx.exporters import exported
from lightning_prom.export.onnx.files import (
    check_options,
    finished,
    input_size_of,
    session_for,
    with_batch_size,
)
from lightning_prom.export.onnx.static import static_onnx, static_session, translated
from lightning_prom.export.packing import calibrated, pack
from lightning_prom.export.packing.fixed_scales import remembered_scales
from lightning_prom.export.snapshot import snapshot
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.outputs import mapped
from lightning_prom.runtime.steps import Steps, has_fixed_scales

_NOT_TRANSLATED = "Use the packed file or Engine instead."


def export_onnx(
    model: nn.Module,
    path: PathLike,
    input_size: Sequence[int] | None = None,
    *,
    calibrate: Inputs | None = None,
    batch_size: int | None = None,
    symmetric: bool = False,
    **metadata: Any,
) -> Path:
    """Write what `model.eval()` computes, with int8 weights.

    The graph takes float32 "images", and gives "logits", or the outputs under their own names if
    `forward` returns a dict, a named tuple or a dataclass. The model's labels, preprocessing and
    licence go into the metadata as JSON. The file is run in ONNX Runtime and compared with the
    network before it is written.

    Args:
        model: A converted or loaded network, on any device. It is left as it is.
        path: The file to write.
        input_size: (C, H, W) or (C, L). None takes the size that the model records.
        calibrate: Fixes the scales, as for `save_packed`. Runtimes then compute in integers, which
            is several times faster. So they do for a model that was loaded with fixed scales.
        batch_size: The only one that the file takes, as NNAPI and QNN need. None allows any.
        symmetric: Make every value int8 with the zero point 0, as TensorRT needs, and not uint8.
            It takes fixed scales.
        metadata: `labels`, `image_size`, `mean`, `std` and so on, as for `save_packed`.
    """
    description = for_export(describe(model), snapshot(model), input_size=input_size, **metadata)
    description, calibrate = sized_by(calibrate, description, model)
    file = None
    if calibrate is not None or remembered_scales(model, description):
        file = container.parse(pack(model, description, keep_scales=calibrate is None))
    is_fixed = calibrate is not None or bool(file and has_fixed_scales(file.metadata))
    check_options(batch_size, symmetric, is_fixed)
    if file and calibrate is not None:
        file, _ = calibrated(file, calibrate, partial(static_session, symmetric=symmetric))
        content = static_onnx(file, symmetric)
    elif file and is_fixed:
        content = translated(file, symmetric)
    else:
        content = dynamic_onnx(model, description)
    return write_atomically(path, with_batch_size(content, batch_size))


def dynamic_onnx(source: nn.Module | container.PackedFile, description: Description) -> bytes:
    """The content of a file with one scale per image, which has been compared with its source."""
    import_extra("onnx", "onnx"), import_extra("onnxruntime", "onnx")
    steps: Steps | None
    if isinstance(source, nn.Module):
        network = snapshot(source)
        refuse_divergence(network.state_dict())
        refuse_untrained(source)
        trial, steps = _trial(network, description), _steps_of(source, description)
    else:
        steps = read_network(source, "the model").steps
        trial = _trial(network := _PackedNetwork(steps), description)
    if (logits := trial.outputs.get("logits")) is not None and logits.ndim == 2:
        check_labels(description, logits.shape[1])
    if steps:
        model, remedy = DynamicGraph(steps, input_size_of(description)).model(), _NOT_TRANSLATED
    else:
        model, remedy = exported(network, trial)
    content = finished(model, description)
    trial.check(partial(_in_onnx_runtime, content), "The ONNX file", remedy)
    return content


def _steps_of(model: nn.Module, description: Description) -> Steps | None:
    """Its program, if a packed file can hold one. PyTorch's exporter takes far longer."""
    with contextlib.suppress(PROMError):
        file = container.parse(pack(model, description, keep_scales=False))
        return read_network(file, "the model").steps
    return None


class _PackedNetwork(nn.Module):
    """Stands in for a network that only its author can build."""

    def __init__(self, steps: Steps) -> None:
        super().__init__()
        self._runner = Runner(steps, Backend(None, 1))

    def forward(self, images: Tensor) -> Any:
        return mapped(self._runner(images.numpy()), torch.from_numpy)


def _trial(network: nn.Module, description: Description) -> Trial:
    shape = input_size_of(description)
    try:
        trial = Trial(network, shape, description.preprocessing, description.input_range)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise PROMError(
            f"{type(network).__name__} cannot take inputs of size {shape}: {error}\n"
            "Pass the input_size that it was built for."
        ) from error
    if not trial.outputs:
        raise PROMError(
            f"{type(network).__name__} returns no tensor, so there is nothing to export."
        )
    if outputs_of(network, trial.images[:2]).keys() != trial.outputs.keys():
        raise PROMError(
            f"{type(network).__name__} returns outputs of their own for each image, so no file "
            "could take any batch size. Of a detector, export a module that runs its backbone and "
            "its head, and decode the boxes afterwards."
        )
    trial.refuse_nan()
    return trial


def _in_onnx_runtime(content: bytes, images: Tensor) -> Outputs:
    return mapped(session_for(content)(images.numpy()), torch.from_numpy)
