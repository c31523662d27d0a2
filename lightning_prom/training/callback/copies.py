"""Plain copies of a network's weights, such as a moving average in a list or a dict.

The warm start comes with the first batch, so a copy from `on_train_start` has the float weights.
Such copies are found by their values, and get the fitted ones.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from lightning_prom.layers import CONVS, is_converted
from lightning_prom.training.callback.averages import attributes_of, says_average

_DEPTH = 4  # of plain objects and containers, as in self.ema.shadow["net"][0]


def unrelated_tensors(trainer: Trainer) -> set[Tensor]:
    """Called before a run. What is held by then, and not as an average, must stay as it is."""
    return {t for is_average, held in _holdings(trainer) if not is_average for t in held}


def find(
    trainer: Trainer, networks: Sequence[nn.Module], unrelated: set[Tensor]
) -> list[tuple[Tensor, Tensor]]:
    """Each copy, with the parameter or buffer that it is a copy of."""
    parts = (part for network in networks for part in network.modules())
    originals = [t for part in parts for t in (*part.parameters(False), *part.buffers(False))]
    addresses = {tensor.data_ptr() for tensor in originals}
    lists = [list(owner.parameters()) for owner in (trainer.lightning_module, *networks)]
    pairs = []
    for _, held in _holdings(trainer):
        candidates = [t for t in held if t not in unrelated and t.data_ptr() not in addresses]
        pieces = [piece for tensor in candidates for piece in _unflattened(tensor, lists)]
        matched = list(_match(pieces, originals))
        if any(copy.min() != copy.max() for copy, _ in matched):  # zeros alone are equal by chance
            pairs += matched
    return pairs


def _unflattened(tensor: Tensor, lists: list[list[nn.Parameter]]) -> list[Tensor]:
    """A view for each parameter, if this may come from `parameters_to_vector`."""
    for parameters in lists if tensor.ndim == 1 else ():
        sizes = [parameter.numel() for parameter in parameters]
        if len(tensor) == sum(sizes):
            return list(map(Tensor.view_as, tensor.detach().split(sizes), parameters))
    return [tensor]


def _match(copies: list[Tensor], originals: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Many biases and slopes are equal, so each search goes on from the last match."""
    by_shape, last = defaultdict(list), -1
    for index, original in enumerate(originals):
        by_shape[original.shape].append(index)
    for copy in copies:
        for index in sorted(by_shape[copy.shape], key=lambda index: index <= last):
            if _is_copy(copy, originals[index]):
                yield copy, originals[last := index]
                break


def _is_copy(copy: Tensor, original: Tensor) -> bool:
    """Either may have been cast to a lower precision."""
    if not (copy.is_floating_point() and original.is_floating_point()):
        return False
    return torch.equal(copy, original.to(copy)) or torch.equal(copy.to(original), original)


def _holdings(trainer: Trainer) -> Iterator[tuple[bool, list[Tensor]]]:
    """For each attribute of the run's objects: whether it names an average, and its tensors."""
    module = trainer.lightning_module
    owners = [module, *trainer.callbacks, *trainer.optimizers]  # type: ignore[attr-defined]
    seen = set(map(id, [trainer, *owners]))
    for owner in owners:
        for name, value in attributes_of(owner).items():
            yield says_average(owner, name, value), list(_tensors_in(value, _DEPTH, seen))


def _tensors_in(value: Any, depth: int, seen: set[int]) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if not nn.parameter.is_lazy(value) and value.layout is torch.strided and value.numel():
            yield value
    elif depth and id(value) not in seen and not isinstance(value, Dataset | DataLoader):
        seen.add(id(value))
        for item in _items_of(value):
            yield from _tensors_in(item, depth - (not isinstance(value, nn.Module)), seen)


def _items_of(value: Any) -> Iterable[Any]:
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, nn.Module) and _is_float_network(value):
        return []  # a teacher, which needs the float weights
    return attributes_of(value).values()


def _is_float_network(module: nn.Module) -> bool:
    return any(isinstance(m, CONVS) for m in module.modules()) and not is_converted(module)
