"""Count a network's operations by running a copy that has shapes but no values."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from lightning_prom.conversion.inspection import uncompiled
from lightning_prom.conversion.tracing import Tracer
from lightning_prom.cost.report import CostReport, LayerCost, kind_of
from lightning_prom.errors import PROMError
from lightning_prom.layers import QuantLayer, is_converted

PAPERS_INPUT = (3, 224, 224)

_MOST_VALUES = 3 * 8192**2
_TRANSPOSED = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)
_LAYERS = (F.conv1d, F.conv2d, F.conv3d, F.linear, *_TRANSPOSED)


def estimate_cost(model: nn.Module, input_size: Sequence[int] = PAPERS_INPUT) -> CostReport:
    """Price one image's pass through a float or converted network, which is left untouched.

    An output with K inputs costs K − 1 additions, and K multiplications unless its weights are
    ternary. Memory traffic and element-wise work are left out.
    """
    sides = input_size if isinstance(input_size, tuple | list) else ()
    are_whole = sides and all(isinstance(side, int) and side > 0 for side in sides)
    if not are_whole or math.prod(sides) > _MOST_VALUES:
        raise PROMError(
            "input_size must be like (3, 224, 224) or (6, 128), with as many values as a photo of "
            f"at most 8192×8192 pixels, not {input_size!r}."
        )
    model = uncompiled(model)
    counter = _watch(model, input_size)
    names = {module: name for name, module in model.named_modules()}
    # Whatever stays float in a PROM network is priced as float16, as in the paper.
    half = is_converted(model) or any(p.element_size() == 2 for p in model.parameters())
    float_format = "float16" if half else "float32"

    layers: list[LayerCost] = []
    stored: set[Tensor] = set()
    for call, outputs in counter.outputs.items():
        module, kind, shape, ran_itself = call
        name = names.get(module, type(module).__name__)
        weight = getattr(module, "weight", None)
        is_new = isinstance(weight, Tensor) and weight.shape == shape and weight not in stored
        if is_new and isinstance(weight, Tensor):
            stored.add(weight)
        format, codes, terms = float_format, None, 1
        if isinstance(module, QuantLayer) and ran_itself:
            format, codes = "ternary" if module.rule.is_ternary else "int8", partial(_codes, module)
            terms = module.rule.terms
        weights, fan_in = shape.numel() if is_new else 0, counter.products[call] / outputs
        layers.append(LayerCost(name, kind, format, weights, outputs, fan_in, codes, terms))

    # Attention computes with the weights of the layers inside it.
    inner = (m for call in counter.outputs if call.kind == "matmul" for m in call.module.modules())
    counted = {layer.name for layer in layers} | {names.get(module) for module in inner}
    return CostReport(
        input_size=tuple(input_size),
        layers=tuple(layers),
        other_parameters=sum(p.numel() for p in model.parameters())
        - sum(layer.weights for layer in layers),
        other_bits=16 if half else 32,
        uncounted=tuple(
            name
            for name, module in model.named_modules()
            if name.partition(".parametrizations")[0] not in counted
            and any(_is_matrix(p) for p in module.parameters(recurse=False))
        ),
    )


def _codes(layer: QuantLayer) -> Tensor:
    return layer.quantized_weight()[0]


def _is_matrix(parameter: Tensor) -> bool:
    return sum(side > 1 for side in parameter.shape) > 1


def _watch(model: nn.Module, input_size: Sequence[int]) -> "_OperationCounter":
    for device in ("meta", "cpu"):  # a forward pass that looks at values needs real ones
        try:
            counter = _OperationCounter(model, device)
            with counter.flops, sdpa_kernel(SDPBackend.MATH):  # fused attention goes uncounted
                counter.run([torch.zeros(1, *input_size, device=device)], training=False)
        except Exception as error:
            failure = error
        else:
            return counter
    raise PROMError(
        f"{type(model).__name__} does not run on an input of size {tuple(input_size)}: "
        f"{failure}. Pass the input_size of one image, such as (3, 224, 224)."
    ) from failure


class _Call(NamedTuple):
    module: nn.Module  # that owns the weight, or else that made the call
    kind: str
    weight_shape: torch.Size = torch.Size([0])
    is_by_the_owner: bool = False


class _OperationCounter(Tracer):
    """Watches functions rather than modules, so that a layer's own forward is counted too."""

    def __init__(self, model: nn.Module, device: str) -> None:
        super().__init__(model, device)
        self.flops = FlopCounterMode(display=False)
        self.outputs: Counter[_Call] = Counter()
        self.products: Counter[_Call] = Counter()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        before = self.flops.get_total_flops()
        output = super().__torch_function__(func, types, args, kwargs)
        if products := (self.flops.get_total_flops() - before) // 2:
            call = self._call(func, args, kwargs or {})
            self.outputs[call] += (output[0] if isinstance(output, tuple) else output).numel()
            self.products[call] += products
        return output

    def _call(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> _Call:
        caller = self.running[-1]
        if func not in _LAYERS:
            return _Call(caller, "matmul")
        weight = args[1] if len(args) > 1 else kwargs["weight"]
        groups = args[6] if len(args) > 6 else kwargs.get("groups", 1)
        owner = next((m for m in caller.modules() if self.weight_of(m) is weight), caller)
        kind = "transposed" if func in _TRANSPOSED else kind_of(weight.shape, groups)
        return _Call(owner, kind, weight.shape, owner is caller)
