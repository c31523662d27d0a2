"""From a network to an ONNX graph through PyTorch's exporters, if it does not run wholly in C."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.export.checking import Trial, named
from lightning_prom.export.onnx.files import BATCH, INPUT, OPSET
from lightning_prom.export.onnx.operators import prepare, translations
from lightning_prom.export.snapshot import snapshot

_CHANGED = (
    "The exporter has dropped or changed an option of some operation, such as a pool's "
    "divisor_override. Write that operation in another way, or use Engine."
)
_FIXED = "Its forward fixes the batch size, as len(x) or a loop over images does. Use x.shape[0]."


class _FixedBatch(RuntimeError):
    """The current exporter has written the example's batch size into the graph."""


def exported(model: nn.Module, trial: Trial) -> tuple[Any, str]:
    """The ONNX model, and the likely remedy if it turns out to differ from the network."""
    network = snapshot(model)
    for module in list(network.modules()):
        prepare(module)
    # Two images, since an axis of 1 may be squeezed, and not the trial's three.
    flat, example, outputs = _FlatOutputs(network).eval(), trial.images[:2].clone(), trial.outputs
    try:
        return _capture(flat, example, outputs), _CHANGED
    except (RuntimeError, ImportError) as refusal:
        content = _trace(flat, example, outputs, refusal)
        remedy = _FIXED if isinstance(refusal, _FixedBatch) else _CHANGED
        return import_extra("onnx", "onnx").load_from_string(content), remedy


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
            dynamic_shapes=({0: torch.export.Dim(BATCH)},),
        )
    assert program is not None
    proto = program.model_proto
    for axis in (value.type.tensor_type.shape.dim[0] for value in proto.graph.input):
        if not axis.dim_param:
            raise _FixedBatch(f"The network takes only batches of {axis.dim_value}.")
    # Stack traces with this machine's paths, which would also outweigh a small network
    for part in (proto.graph, *proto.graph.node, *proto.graph.value_info):
        part.ClearField("metadata_props")
    return proto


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
                dynamic_axes={name: {0: BATCH} for name in (INPUT, *batched)},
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
