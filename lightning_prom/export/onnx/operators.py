"""Makes a network compute the same from the operators that runtimes handle best.

A layer's input goes to int8 and straight back, and meets a float convolution. A runtime then folds
the weights' scales, the batch norm and the activation into that, as it does for a float network.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.layers import CONVS, PReLU, QuantLayer
from lightning_prom.quantizers import EPSILON


def prepare(module: nn.Module) -> None:
    if isinstance(module, CONVS) and module.padding == "same":
        # As an explicit Pad, since ONNX Runtime refuses automatic padding with dilation.
        module.padding_mode = module.padding_mode.replace("zeros", "constant")  # type: ignore[assignment]
    if type(module) is PReLU:  # LeakyRelu is several times faster than PRelu
        vars(module)["forward"] = partial(F.leaky_relu, negative_slope=module.weight.item())
    elif isinstance(module, QuantLayer):
        codes, scale = module.quantized_weight()
        module.register_buffer("codes", codes.to(torch.int8))
        module.register_buffer("scale", scale)
        if module.bias is None:  # the exporter would compute zeros, and then nothing is folded
            module.bias = nn.Parameter(torch.zeros(len(codes)), requires_grad=False)
        vars(module)["_integer_forward"] = partial(_forward_from_codes, module)


def translations() -> dict[Any, Any]:
    """What PyTorch's exporter writes for this file's own operator."""
    import onnx
    from onnxscript import opset18 as op

    def quantized_and_back(values: Any, steps: Any) -> Any:
        zero = onnx.helper.make_tensor("zero", onnx.TensorProto.INT8, [1], [0])
        zeros: Any = op.ConstantOfShape(op.Shape(steps), value=zero)
        codes = op.QuantizeLinear(values, steps, zeros, axis=0)
        return op.DequantizeLinear(codes, steps, zeros, axis=0)

    return {torch.ops.lightning_prom.round_to_steps.default: quantized_and_back}


def _forward_from_codes(layer: QuantLayer, input: Tensor) -> Tensor:
    dims = tuple(range(1, input.ndim))
    steps = torch.maximum(input.amax(dims), -input.amin(dims)).clamp(min=EPSILON) / 127
    rounded = _round_to_steps if torch.jit.is_tracing() else _as_one_operator
    weight = layer.get_buffer("codes").float() * layer.get_buffer("scale")
    return layer._apply_weight(rounded(input, steps), weight, layer.bias)


def _round_to_steps(values: Tensor, steps: Tensor) -> Tensor:
    """Each image has a step of its own."""
    steps = steps.view(-1, *[1] * (values.ndim - 1))
    return (values / steps).round() * steps


_as_one_operator = torch.library.custom_op(
    "lightning_prom::round_to_steps", _round_to_steps, mutates_args=()
)
_as_one_operator.register_fake(lambda values, steps: torch.empty_like(values))
