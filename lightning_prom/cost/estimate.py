"""Count a network's operations by running a copy that has shapes but no values."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_prom.cost.report import CostReport, LayerCost
from lightning_prom.errors import PROMError
from lightning_prom.inspection import uncompiled
from lightning_prom.layers import QuantLayer, is_converted

_LONGEST_SIDE = 8192
_COUNTED = (F.conv1d, F.conv2d, F.conv3d, F.linear)
_SHAPE_KEEPING = (F.batch_norm, F.prelu, F.relu, F.hardtanh)


def estimate_cost(model: nn.Module, input_size: Sequence[int] = (3, 224, 224)) -> CostReport:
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
    calls = _trace(model, input_size)
    # Whatever stays float in a PROM network is priced as float16, as in the paper.
    half = is_converted(model) or any(p.element_size() == 2 for p in model.parameters())
    float_format = "float16" if half else "float32"

    layers: list[LayerCost] = []
    stored: set[Tensor] = set()
    for (name, shape, groups), outputs in calls.items():
        module = model.get_submodule(name)
        weight = getattr(module, "weight", None)
        is_new = isinstance(weight, Tensor) and weight.shape == shape and weight not in stored
        if is_new and isinstance(weight, Tensor):
            stored.add(weight)
        format, codes = float_format, None
        if isinstance(module, QuantLayer):
            format, codes = "ternary" if module.rule.is_ternary else "int8", partial(_codes, module)
        weights, fan_in = shape.numel() if is_new else 0, shape[1:].numel()
        layers.append(
            LayerCost(name, _kind(shape, groups), format, weights, outputs, fan_in, codes)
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


def _kind(shape: torch.Size, groups: int) -> str:
    if len(shape) == 2:
        return "linear"
    if shape[2:].numel() == 1:
        return "pointwise"
    return "dense" if groups == 1 else "depthwise" if shape[1] == 1 else "grouped"


def _trace(model: nn.Module, input_size: Sequence[int]) -> Counter[tuple[str, torch.Size, int]]:
    """The outputs of each (module name, weight shape, groups)."""
    try:
        return _run(model, input_size, "meta")
    except Exception:  # a forward pass that looks at values needs real ones
        try:
            return _run(model, input_size, "cpu")
        except Exception as error:
            raise PROMError(
                f"{type(model).__name__} does not run on an input of size {tuple(input_size)}: "
                f"{error}. Pass the input_size of one image, such as (3, 224, 224)."
            ) from error


def _run(
    model: nn.Module, input_size: Sequence[int], device: str
) -> Counter[tuple[str, torch.Size, int]]:
    twin = _twin(model, device)
    counter = _OutputCounter()
    for name, module in twin.named_modules():
        module.register_forward_pre_hook(partial(counter.enter, name))
        module.register_forward_hook(counter.leave)
        if isinstance(module, QuantLayer):  # rounding changes no shape
            vars(module)["forward"] = partial(module._apply_weight, weight=module.weight, bias=None)
    with torch.no_grad(), torch.random.fork_rng(devices=[]), counter:
        twin(torch.zeros(1, *input_size, device=device))
    return counter.outputs


def _twin(model: nn.Module, device: str) -> nn.Module:
    """A float32 copy in eval mode, with modules of its own but no hooks of the user's."""
    twins: dict[nn.Module, nn.Module] = {}

    def moved(tensor: Any) -> Any:
        if not isinstance(tensor, Tensor):
            return tensor
        dtype = torch.float32 if tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to(device, dtype, copy=True)

    def twin_of(module: nn.Module) -> nn.Module:
        if module not in twins:
            twin = twins[module] = object.__new__(type(module))
            vars(twin).update({key: moved(value) for key, value in vars(module).items()})
            vars(twin).pop("_compiled_call_impl", None)
            nn.Module.__init__(twin)
            twin._parameters = {name: moved(p) for name, p in module._parameters.items()}
            twin._buffers = {name: moved(b) for name, b in module._buffers.items()}
            twin._modules = {
                name: m if m is None else twin_of(m) for name, m in module._modules.items()
            }
            twin.training = False
        return twins[module]

    return twin_of(model)


class _OutputCounter(TorchFunctionMode):
    """Watches functions rather than modules, so that a layer's own forward is counted too."""

    def __init__(self) -> None:
        self.outputs: Counter[tuple[str, torch.Size, int]] = Counter()
        self._running: list[tuple[str, nn.Module]] = []

    def enter(self, name: str, module: nn.Module, *_: Any) -> None:
        self._running.append((name, module))

    def leave(self, *_: Any) -> None:
        self._running.pop()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _SHAPE_KEEPING and args[0].is_meta:  # their meta kernels are slow Python
            return args[0]
        output = func(*args, **kwargs)
        if func in _COUNTED:
            weight = args[1] if len(args) > 1 else kwargs["weight"]
            groups = args[6] if len(args) > 6 else kwargs.get("groups", 1)
            self.outputs[self._owner(weight), weight.shape, groups] += output.numel()
        return output

    def _owner(self, weight: Tensor) -> str:
        """The running module, or the child whose weight it has borrowed."""
        name, module = self._running[-1]
        for child_name, child in module.named_modules(prefix=name):
            if child._parameters.get("weight") is weight:
                return child_name
        return name
