"""From a network to an ONNX file, through PyTorch's exporters."""

import contextlib
import dataclasses
import io
import json
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.export.onnx.operators import OPSET, prepare, translations
from lightning_prom.export.snapshot import snapshot
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing


def export_onnx(model: nn.Module, path: PathLike, input_size: Sequence[int] | None = None) -> Path:
    """Write what `model.eval()` computes, with int8 weights and one scale per image.

    The graph takes float32 "images" in batches of any size, and gives "logits", or the outputs
    under their own names if `forward` returns a dict, a named tuple or a dataclass. The model's
    labels and preprocessing, if it has any, go into the metadata as JSON under those two keys.

    Args:
        model: A converted or loaded network, on any device. It is left as it is.
        path: The file to write.
        input_size: (C, H, W). None takes the size of the model's preprocessing, or (3, 224, 224).
    """
    onnx = import_extra("onnx", "onnx")
    network = snapshot(model)
    info = describe(model)
    if input_size is None:
        input_size = (info.preprocessing or Preprocessing()).input_size
    example, outputs = _example(network, input_size)
    for module in list(network.modules()):
        prepare(module)

    flat = _FlatOutputs(network).eval()
    try:
        exported = _capture(flat, example, outputs)
    except (RuntimeError, ImportError) as refusal:
        exported = onnx.load_from_string(_trace(flat, example, outputs, refusal))
    exported.producer_name, exported.producer_version = "lightning-prom", ""
    metadata = {
        "labels": info.labels,
        "preprocessing": info.preprocessing and dataclasses.asdict(info.preprocessing),
    }
    onnx.helper.set_model_props(exported, {k: json.dumps(v) for k, v in metadata.items() if v})
    return write_atomically(path, exported.SerializeToString())


def _example(network: nn.Module, size: Sequence[int]) -> tuple[Tensor, dict[str, Tensor]]:
    """A batch and its outputs. It has two images, since an axis of 1 may be squeezed."""
    is_triple = isinstance(size, Sequence) and len(size) == 3
    if not is_triple or not all(type(length) is int and length > 0 for length in size):
        raise PROMError(f"input_size must be (C, H, W), such as (3, 224, 224), not {size!r}.")
    example = torch.zeros(2, *size)
    try:
        outputs = _named(network(example))
    except (RuntimeError, ValueError, AssertionError) as error:
        raise PROMError(
            f"{type(network).__name__} cannot take images of size {tuple(size)}: {error}\n"
            "Pass the input_size that it was built for."
        ) from error
    if not outputs:
        raise PROMError(
            f"{type(network).__name__} returns no tensor, so there is nothing to export."
        )
    return example, outputs


def _named(output: Any, name: str = "") -> dict[str, Tensor]:
    """Every tensor in an output. Those inside a part get names such as "features.0"."""
    if isinstance(output, Tensor):
        return {name or "logits": output}
    if isinstance(output, Mapping):
        parts = dict(output)
    elif dataclasses.is_dataclass(output):
        parts = {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    elif isinstance(output, list | tuple):
        numbers = [n if name else f"output_{n}" if n else "logits" for n in range(len(output))]
        parts = dict(zip(getattr(output, "_fields", numbers), output, strict=True))
    else:
        return {}
    return {
        inner: tensor
        for key, part in parts.items()
        for inner, tensor in _named(part, f"{name}.{key}" if name else str(key)).items()
    }


class _FlatOutputs(nn.Module):
    """Gives the exporter only tensors, and lets `forward` keep its default arguments."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(_named(self.network(images)).values())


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
            input_names=["images"],
            output_names=list(outputs),
            dynamic_shapes=({0: torch.export.Dim("batch")},),
        )
    assert program is not None
    exported = program.model_proto
    for axis in (value.type.tensor_type.shape.dim[0] for value in exported.graph.input):
        if not axis.dim_param:
            raise RuntimeError(f"The network takes only batches of {axis.dim_value}.")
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
                input_names=["images"],
                output_names=list(outputs),
                dynamic_axes={name: {0: "batch"} for name in ("images", *batched)},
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
