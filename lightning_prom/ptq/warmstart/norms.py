"""Prepare batch norms for training, in ways that leave the network's output in eval mode alone."""

import math
from collections import Counter, defaultdict
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.conversion.observing import hooked
from lightning_prom.layers import QuantLayer

_FRESH_LENGTH = math.sqrt(2)  # of one output's weights under He's initialization


class NormStatistics(ExitStack):
    """Gathers the mean and variance of every adjustable batch norm's input, while it is entered."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.norms = _adjustable_norms(model)
        self._seen: dict[_BatchNorm, list[tuple[int, Tensor, Tensor]]] = defaultdict(list)

    def __enter__(self) -> "NormStatistics":
        self.enter_context(hooked(self.norms, before=self._note))
        return self

    def adopt(self) -> None:
        """Make these the running statistics.

        Training normalizes by each batch's statistics. On new data those differ from the stored
        ones, so the first step would run another function than the one that was just fitted.
        """
        for norm, batches in self._seen.items():
            counts, means, variances = zip(*batches, strict=True)
            shares = means[0].new_tensor(counts) / sum(counts)
            mean = shares @ torch.stack(means)
            variance = shares @ (torch.stack(variances) + (torch.stack(means) - mean).square())
            if variance.isfinite().all():
                _restate(norm, mean, variance)

    def _note(self, norm: _BatchNorm, input: Tensor) -> None:
        if input.numel():
            values = input.to(torch.promote_types(input.dtype, torch.float32))
            dims = (0, *range(2, values.ndim))
            mean = values.mean(dims, keepdim=True)
            variance = (values - mean).square_().mean(dims)
            self._seen[norm].append((values[:, 0].numel(), mean.flatten(), variance))


def shrink(layer: QuantLayer, norm: Any) -> None:
    """Scale weights down to a fresh layer's size, which the norm that follows makes up for.

    Before a batch norm, the weights' size only sets how fast they learn. Long pretraining can leave
    them so large that usual learning rates hardly move them, and they have a loss to recover.
    """
    length = layer.weight.flatten(1).float().norm(dim=1).mean().item()
    if length > _FRESH_LENGTH:
        factor = _FRESH_LENGTH / length
        for tensor in layer.parameters(recurse=False):
            tensor.mul_(factor)
        _restate(norm, norm.running_mean, norm.running_var, factor)


def _restate(norm: Any, mean: Tensor, variance: Tensor, factor: float = 1.0) -> None:
    """Store new statistics for an input that is also scaled by `factor`, keeping the output."""
    dtype = torch.promote_types(mean.dtype, torch.float32)
    mean, variance = mean.to(dtype), variance.to(dtype) * factor**2
    slope = norm.weight / (norm.running_var.to(dtype) + norm.eps).sqrt()
    norm.bias.add_(slope * (mean - norm.running_mean))
    norm.running_mean.copy_(mean * factor)
    norm.running_var.copy_(variance)
    norm.weight.copy_(slope / factor * (norm.running_var.to(dtype) + norm.eps).sqrt())


def _adjustable_norms(model: nn.Module) -> set[_BatchNorm]:
    """Those with running statistics, and a weight and bias of their own."""
    owners = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    return {
        module
        for module in model.modules()
        if isinstance(module, _BatchNorm)
        and module.running_mean is not None
        and owners[module.weight] == owners[module.bias] == 1
    }
