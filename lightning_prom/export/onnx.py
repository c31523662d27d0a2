"""Export to ONNX, in standard operators: the way to phones and other runtimes."""

import dataclasses
import io
import json
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.errors import PROMError, import_extra
from lightning_prom.export.snapshot import snapshot
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.layers import PReLU, QuantLayer
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.quantizers import int8

_OPSET = 17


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
        _prepare(module)

    flat = _FlatOutputs(network).eval()
    try:
        exported = onnx.load_from_string(_trace(flat, example, outputs))
    except RuntimeError as error:
        exported = _capture(flat, example, outputs, error)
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


def _prepare(module: nn.Module) -> None:
    """Make a module compute the same from operators that runtimes handle well."""
    if isinstance(module, nn.Conv2d) and module.padding == "same":
        # As an explicit Pad, since ONNX Runtime refuses automatic padding with dilation.
        module.padding_mode = module.padding_mode.replace("zeros", "constant")  # type: ignore[assignment]
    if type(module) is PReLU:  # LeakyRelu is several times faster than PRelu
        vars(module)["forward"] = partial(F.leaky_relu, negative_slope=module.weight.item())
    elif isinstance(module, QuantLayer):
        codes, scale = module.quantized_weight()
        module.register_buffer("codes", codes.to(torch.int8))
        module.register_buffer("scale", scale.reshape(_per_channel(module)))
        vars(module)["_integer_forward"] = partial(_forward_from_codes, module)


def _per_channel(layer: QuantLayer) -> tuple[int, ...]:
    return (-1,) + (1,) * (layer._image_dims - 1)


def _forward_from_codes(layer: QuantLayer, input: Tensor) -> Tensor:
    """Codes are convolved as floats, as in PyTorch. Every runtime has a fast float Conv."""
    codes, scale = int8(input)
    sums = layer._apply_weight(codes, layer.get_buffer("codes").float(), None)
    output = sums * (scale * layer.get_buffer("scale"))
    return output if layer.bias is None else output + layer.bias.reshape(_per_channel(layer))


def _trace(network: nn.Module, example: Tensor, outputs: dict[str, Tensor]) -> bytes:
    """PyTorch's older exporter. It is quick, and needs no further package."""
    batched = [name for name, tensor in outputs.items() if tensor.ndim]
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "Constant folding")  # about any Pad, and harmless
        # Our layers read only the height and width, which are fixed in the file.
        warnings.filterwarnings("ignore", category=torch.jit.TracerWarning, module="lightning_prom")
        torch.onnx.export(
            network,
            (example,),
            file,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=_OPSET,
            do_constant_folding=False,  # which would store the weights as floats
            input_names=["images"],
            output_names=list(outputs),
            dynamic_axes={name: {0: "batch"} for name in ("images", *batched)},
        )
    return file.getvalue()


def _capture(
    network: _FlatOutputs, example: Tensor, outputs: dict[str, Tensor], refusal: Exception
) -> Any:
    """PyTorch's newer exporter. It is slower, but knows more operators and every shape."""
    try:
        import_extra("onnxscript", "onnx")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # about PyTorch's own internals
            warnings.simplefilter("ignore", DeprecationWarning)
            program = torch.onnx.export(
                network,
                (example,),
                dynamo=True,
                optimize=False,  # which would store the weights as floats
                verbose=False,
                input_names=["images"],
                output_names=list(outputs),
                dynamic_shapes=({0: torch.export.Dim("batch")},),
            )
        assert program is not None
        return program.model_proto
    except (RuntimeError, PROMError) as error:
        remedy = "Replace the operation that PyTorch names here, or use Engine."
        if isinstance(error, PROMError):
            remedy = f"PyTorch's other exporter may manage. {error}"
        raise PROMError(
            f"{type(network.network).__name__} cannot be written in standard ONNX operators. "
            f"{remedy}\n{str(refusal).splitlines()[0]}"
        ) from error
