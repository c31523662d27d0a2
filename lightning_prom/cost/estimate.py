"""Count a network's operations by running a copy that has shapes but no values."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.conversion.inspection import uncompiled
from lightning_prom.conversion.tracing import Watcher
from lightning_prom.cost.report import CostReport, LayerCost, kind_of
from lightning_prom.errors import PROMError
from lightning_prom.layers import QuantLayer, is_converted

PAPERS_INPUT = (3, 224, 224)

_LONGEST_SIDE = 8192
_COUNTED = (F.conv1d, F.conv2d, F.conv3d, F.linear)


def estimate_cost(model: nn.Module, input_size: Sequence[int] = PAPERS_INPUT) -> CostReport:
    """Price one image's pass through a float or converted network, which is left untouched.

    An output with K inputs costs K − 1 additions, and K multiplications unless its weights are
    ternary. Memory traffic and element-wise work are left out.
    """
    if not (isinstance(input_size, tuple | list) and input_size) or not all(
        isinstance(side, int) and 1 <= side <= _LONGEST_SIDE for side in input_size
    ):
        raise PROMError(
            f"input_size must be like (3, 224, 224), each at most {_LONGEST_SIDE}, "
            f"not {input_size!r}."
        )
    model = uncompiled(model)
    calls = _watch(model, input_size).outputs
    names = {module: name for name, module in model.named_modules()}
    # Whatever stays float in a PROM network is priced as float16, as in the paper.
    half = is_converted(model) or any(p.element_size() == 2 for p in model.parameters())
    float_format = "float16" if half else "float32"

    layers: list[LayerCost] = []
    stored: set[Tensor] = set()
    for (module, ran_itself, shape, groups), outputs in calls.items():
        name = names.get(module, type(module).__name__)
        weight = getattr(module, "weight", None)
        is_new = isinstance(weight, Tensor) and weight.shape == shape and weight not in stored
        if is_new and isinstance(weight, Tensor):
            stored.add(weight)
        format, codes = float_format, None
        if isinstance(module, QuantLayer) and ran_itself:
            format, codes = "ternary" if module.rule.is_ternary else "int8", partial(_codes, module)
        weights, fan_in = shape.numel() if is_new else 0, shape[1:].numel()
        layers.append(
            LayerCost(name, kind_of(shape, groups), format, weights, outputs, fan_in, codes)
        )

    counted = {layer.name for layer in layers}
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


def _watch(model: nn.Module, input_size: Sequence[int]) -> "_OutputCounter":
    for device in ("meta", "cpu"):  # a forward pass that looks at values needs real ones
        try:
            counter = _OutputCounter(model, device)
            counter.run([torch.zeros(1, *input_size, device=device)], training=False)
        except Exception as error:
            failure = error
        else:
            return counter
    raise PROMError(
        f"{type(model).__name__} does not run on an input of size {tuple(input_size)}: "
        f"{failure}. Pass the input_size of one image, such as (3, 224, 224)."
    ) from failure


class _OutputCounter(Watcher):
    """Watches functions rather than modules, so that a layer's own forward is counted too."""

    def __init__(self, model: nn.Module, device: str) -> None:
        super().__init__(model, device)
        # By (the weight's owner, whether that made the call, the weight's shape, groups).
        self.outputs: Counter[tuple[nn.Module, bool, torch.Size, int]] = Counter()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = super().__torch_function__(func, types, args, kwargs)
        if func in _COUNTED:
            weight = args[1] if len(args) > 1 else kwargs["weight"]
            groups = args[6] if len(args) > 6 else (kwargs or {}).get("groups", 1)
            caller = self.running[-1]
            owners = (m for m in caller.modules() if self.weight_of(m) is weight)
            owner = next(owners, caller)
            self.outputs[owner, owner is caller, weight.shape, groups] += output.numel()
        return output
