"""Which modules of a network feed which.

`trace_dataflow` learns that from a real forward pass, and symbolic.py before any input is known.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from lightning_prom.conversion.inspection import is_frozen_norm
from lightning_prom.conversion.observing import hooked
from lightning_prom.conversion.tracing import tensors_in


class Dataflow:
    """A graph of modules. A value keeps its producers through plain operations, such as a sum.

    Attributes:
        calls: How often each module ran, in the order of their first calls.
        consumers: The modules that got each one's output. None stands for a plain operation.
        producers: The modules whose outputs each one got. None stands for any other source.
    """

    def __init__(self) -> None:
        self.calls: Counter[nn.Module] = Counter()
        self.consumers: dict[nn.Module | None, set[nn.Module | None]] = defaultdict(set)
        self.producers: dict[nn.Module | None, set[nn.Module | None]] = defaultdict(set)
        self._origins = WeakIdKeyDictionary()

    def add(self, module: nn.Module | None, inputs: Iterable[Any], outputs: Iterable[Any]) -> None:
        """Record one call of a module, or with None a plain operation."""
        origins = {origin for value in inputs for origin in self._origins.get(value, [None])}
        for origin in origins:
            self.consumers[origin].add(module)
        if module is not None:
            self.calls[module] += 1
            self.producers[module] |= origins or {None}
        for value in outputs:
            self._origins[value] = origins if module is None else {module}

    def feeds_a_module(self, module: nn.Module) -> bool:
        return bool(self.consumers[module] - {None})

    def norm_after(self, layer: nn.Module) -> nn.Module | None:
        """The batch norm that alone gets this layer's output, unchanged, and gets nothing else."""
        if len(self.consumers[layer]) != 1:
            return None
        [norm] = self.consumers[layer]
        is_batch_norm = isinstance(norm, _BatchNorm) or (norm is not None and is_frozen_norm(norm))
        return norm if is_batch_norm and self.producers[norm] == {layer} else None


def trace_dataflow(
    network: nn.Module, layers: Collection[nn.Module], run: Callable[[], object]
) -> Dataflow:
    """The flow among these layers and the network's batch norms, while `run` calls the network."""
    mode = _DataflowMode(network)
    frozen = filter(is_frozen_norm, network.modules())
    with (
        hooked(layers, after=mode.add_call),
        hooked(frozen, before=mode.enter, after=mode.leave),
        mode,
    ):
        mode.flow.add(None, tensors_in(run()), [])
    return mode.flow


class _DataflowMode(TorchFunctionMode):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.flow = Dataflow()
        self._is_in_frozen_norm = False  # whose plain operations count as one call
        norms = (module for module in network.modules() if isinstance(module, _BatchNorm))
        self._norms = {norm.running_mean: norm for norm in norms if norm.running_mean is not None}

    def add_call(self, module: nn.Module, input: Any, output: Any) -> None:
        self.flow.add(module, tensors_in(input), tensors_in(output))

    def enter(self, *_: Any) -> None:
        self._is_in_frozen_norm = True

    def leave(self, norm: nn.Module, input: Any, output: Any) -> None:
        self._is_in_frozen_norm = False
        self.add_call(norm, input, output)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        if self._is_in_frozen_norm:
            return output
        if func is F.batch_norm:  # rather than the module, whose subclass may do more with it
            self.flow.add(self._norms.get(args[1]), args[:1], [output])
        elif tensors_in(output) or func is Tensor.__setitem__:  # asking for a shape is no use
            self.flow.add(None, tensors_in((args, kwargs)), tensors_in(output))
        return output
