"""From a network to an ONNX file, through PyTorch's exporters."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
    named,
    outputs_of,
    refuse_divergence,
    refuse_untrained,
)
from lightning_prom.export.metadata import check_labels, for_export
from lightning_prom.export.onnx.files import INPUT, finished, session_for
from lightning_prom.export.onnx.operators import OPSET, prepare, translations
from lightning_prom.export.onnx.static import static_onnx, static_session, translated
from lightning_prom.export.packing import calibrated, pack
from lightning_prom.export.packing.fixed_scales import remembered_scales
from lightning_prom.export.snapshot import snapshot
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import container
from lightning_prom.runtime.outputs import mapped
from lightning_prom.runtime.steps import has_fixed_scales

_CHANGED = (
    "The exporter has dropped or changed an option of some operation, such as a pool's "
    "divisor_override. Write that operation in another way, or use Engine."
)
_FIXED = "Its forward fixes the batch size, as len(x) or a loop over images does. Use x.shape[0]."


class _FixedBatch(RuntimeError):
    """The current exporter has written the example's batch size into the graph."""


def export_onnx(
    model: nn.Module,
    path: PathLike,
    input_size: Sequence[int] | None = None,
    *,
    calibrate: Inputs | None = None,
    **metadata: Any,
) -> Path:
    """Write what `model.eval()` computes, with int8 weights.

    The graph takes float32 "images" in batches of any size, and gives "logits", or the outputs
    under their own names if `forward` returns a dict, a named tuple or a dataclass. The model's
    labels, preprocessing and licence go into the metadata as JSON. The file is run in ONNX Runtime
    and compared with the network before it is written.

    Args:
        model: A converted or loaded network, on any device. It is left as it is.
        path: The file to write.
        input_size: (C, H, W). None takes the size that the model records.
        calibrate: Fixes the scales, as for `save_packed`. Runtimes then compute in integers, which
            is several times faster. So they do for a model that was loaded with fixed scales.
        metadata: `labels`, `image_size`, `mean`, `std` and so on, as for `save_packed`.
    """
    description = _described(snapshot(model), describe(model), input_size, metadata)
    if calibrate is not None:
        file = container.parse(pack(model, description, keep_scales=False))
        return write_atomically(path, static_onnx(calibrated(file, calibrate, static_session)[0]))
    if remembered_scales(model, description):
        file = container.parse(pack(model, description))
        if has_fixed_scales(file.metadata):
            return write_atomically(path, translated(file))
    return write_atomically(path, dynamic_onnx(model, description))


def dynamic_onnx(model: nn.Module, description: Description) -> bytes:
    """The content of a file with one scale per image, which has been compared with the network."""
    onnx, _ = import_extra("onnx", "onnx"), import_extra("onnxruntime", "onnx")
    network = snapshot(model)
    refuse_divergence(network.state_dict())
    refuse_untrained(model)
    trial = _trial(snapshot(model), description)
    if (logits := trial.outputs.get("logits")) is not None and logits.ndim == 2:
        check_labels(description, logits.shape[1])
    for module in list(network.modules()):
        prepare(module)

    # Two images, since an axis of 1 may be squeezed, and not the trial's three.
    flat, example, outputs = _FlatOutputs(network).eval(), trial.images[:2].clone(), trial.outputs
    remedy = _CHANGED
    try:
        exported = _capture(flat, example, outputs)
    except (RuntimeError, ImportError) as refusal:
        remedy = _FIXED if isinstance(refusal, _FixedBatch) else remedy
        exported = onnx.load_from_string(_trace(flat, example, outputs, refusal))
    content = finished(exported, description)
    trial.check(partial(_in_onnx_runtime, content), "The ONNX file", remedy)
    return content


def _described(
    network: nn.Module, description: Description, size: Sequence[int] | None, given: dict[str, Any]
) -> Description:
    """The record of a file for inputs of this size."""
    if size is None:
        return for_export(description, network, **given)
    is_triple = isinstance(size, Sequence) and len(size) == 3
    if not is_triple or not all(type(length) is int and length > 0 for length in size):
        raise PROMError(f"input_size must be (C, H, W), such as (3, 224, 224), not {size!r}.")
    if given.get("image_size") is not None:
        raise PROMError("Give input_size or image_size, not both.")
    channels, height, width = size
    if description.preprocessing and len(description.preprocessing.mean) == channels:
        given = given | {"image_size": (height, width)}
    else:
        shape = channels, height, width
        description = replace(description, preprocessing=None, input_shape=shape)
    return for_export(description, network, **given)


def _trial(network: nn.Module, description: Description) -> Trial:
    if (shape := description.input_size) is None:
        raise PROMError(
            f"{type(network).__name__} does not record the size of its input. Pass the one that it "
            "was trained at, as in input_size=(3, 64, 64), or to prom export as --image-size 64."
        )
    try:
        trial = Trial(network, shape, description.preprocessing)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise PROMError(
            f"{type(network).__name__} cannot take images of size {shape}: {error}\n"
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


class _FlatOutputs(nn.Module):
    """Gives the exporter only tensors, and lets `forward` keep its default arguments."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(named(self.network(images)).values())


def _capture(network: nn.Module, example: Tensor, outputs: dict[str, Tensor]) -> Any:
    """PyTorch's current exporter."""
    table = translations()
    with _quietly():
        program = torch.onnx.export(
            network,
            (example,),
            dynamo=True,
            opset_version=OPSET,
            custom_translation_table=table,
            optimize=False,  # which would store the weights as floats
            verbose=False,
            input_names=[INPUT],
            output_names=list(outputs),
            dynamic_shapes=({0: torch.export.Dim("batch")},),
        )
    assert program is not None
    exported = program.model_proto
    for axis in (value.type.tensor_type.shape.dim[0] for value in exported.graph.input):
        if not axis.dim_param:
            raise _FixedBatch(f"The network takes only batches of {axis.dim_value}.")
    # Stack traces with this machine's paths, which would also outweigh a small network
    for part in (exported.graph, *exported.graph.node, *exported.graph.value_info):
        part.ClearField("metadata_props")
    return exported


def _trace(
    network: _FlatOutputs, example: Tensor, outputs: dict[str, Tensor], refusal: Exception
) -> bytes:
    """PyTorch's older exporter, which takes some networks that the current one refuses."""
    batched = [name for name, tensor in outputs.items() if tensor.ndim]
    file = io.BytesIO()
    try:
        with _quietly():
            warnings.filterwarnings("ignore", "Constant folding")  # about any Pad, and harmless
            # Our layers read only the height and width, which are fixed in the file.
            warnings.filterwarnings("ignore", "", torch.jit.TracerWarning, "lightning_prom")
            torch.onnx.export(
                network,
                (example,),
                file,  # type: ignore[arg-type]
                dynamo=False,
                opset_version=17,
                do_constant_folding=False,  # which would store the weights as floats
                input_names=[INPUT],
                output_names=list(outputs),
                dynamic_axes={name: {0: "batch"} for name in (INPUT, *batched)},
            )
    except RuntimeError as error:
        remedy = "Replace the operation that PyTorch names here, or use Engine."
        if isinstance(refusal, ImportError):
            remedy = "PyTorch's current exporter may manage: pip install 'lightning-prom[onnx]'"
        raise PROMError(
            f"{type(network.network).__name__} cannot be written in standard ONNX operators. "
            f"{remedy}\n{str(error).splitlines()[0]}"
        ) from refusal
    return file.getvalue()


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporters remark on PyTorch's own internals."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        logger.setLevel(level)
