"""What one forward pass shows: how often each layer runs, and which feed only a batch norm."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary


def wiring(
    network: nn.Module, layers: Iterable[str], run: Callable[[], object]
) -> tuple[Counter[str], dict[str, str]]:
    """Count each named layer's calls, and pair it with a batch norm if each sees only the other."""
    with ExitStack() as cleanup:
        watcher = cleanup.enter_context(_Watcher(network))
        for name in layers:
            hook = partial(watcher.note_output, name)
            cleanup.enter_context(
                network.get_submodule(name).register_forward_hook(hook, prepend=True)
            )
        for name, norm in network.named_modules():
            if _is_frozen_norm(norm):
                hook = partial(watcher.note_frozen_norm, name)
                cleanup.enter_context(norm.register_forward_pre_hook(hook))
                cleanup.enter_context(norm.register_forward_hook(watcher.leave_frozen_norm))
        watcher.note_use(run(), reader=None)
    norms = {
        layer: norm
        for layer, (norm, *others) in watcher.readers.items()
        if norm is not None and not others and watcher.sources[norm] == {layer}
    }
    return watcher.calls, norms


class _Watcher(TorchFunctionMode):
    """Sees every operation on a layer's output. None stands for anything but a norm or a layer."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()
        self.readers: dict[str, set[str | None]] = defaultdict(set)
        self.sources: dict[str | None, set[str | None]] = defaultdict(set)
        self._in_frozen_norm = False
        self._makers = WeakTensorKeyDictionary()
        self._norms = {
            id(module.running_mean): name
            for name, module in network.named_modules()
            if isinstance(module, _BatchNorm) and module.running_mean is not None
        }

    def note_output(self, layer: str, _: nn.Module, args: object, output: Tensor) -> None:
        self.calls[layer] += 1
        self._makers[output] = layer

    def note_frozen_norm(self, name: str, _: nn.Module, args: object) -> None:
        """It computes with plain operations, which are not to count as other readers."""
        self.note_use(args, reader=name)
        self._in_frozen_norm = True

    def leave_frozen_norm(self, *_: object) -> None:
        self._in_frozen_norm = False

    def note_use(self, values: object, reader: str | None) -> None:
        for tensor in _tensors(values):
            layer = self._makers.get(tensor)
            self.sources[reader].add(layer)
            if layer is not None:
                self.readers[layer].add(reader)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if self._in_frozen_norm:
            return result
        if func is F.batch_norm:
            self.note_use(args[0], reader=self._norms.get(id(args[1])))
        elif _tensors(result) or func is Tensor.__setitem__:  # asking for a shape is no use
            self.note_use((args, kwargs), reader=None)
        return result


def _is_frozen_norm(module: nn.Module) -> bool:
    """As torchvision, timm and the detection libraries each define it."""
    return "FrozenBatchNorm" in type(module).__name__ and hasattr(module, "running_mean")


def _tensors(values: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
