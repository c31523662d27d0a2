"""Optimizers by name."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_prom.training.hardware import has_fast_bfloat16

OptimizerName = Literal["adamw", "sgd", "muon"]

_USUAL_RATE = 1e-3


def make_optimizer(
    parameters: Sequence[Tensor], settings: Mapping[str, Any]
) -> torch.optim.Optimizer:
    """`settings` are the arguments of `ImageClassifier`."""
    name = settings["optimizer"]
    groups = parameter_groups(parameters, settings["weight_decay"], settings["decay_all"])
    lr = _USUAL_RATE if settings["lr"] is None else settings["lr"]
    defaults = {"lr": lr, "weight_decay": settings["weight_decay"]}  # for groups added later
    if name == "sgd":
        return torch.optim.SGD(groups, momentum=0.9, **defaults)
    if name == "muon":
        return Muon(groups, **defaults)
    # Not fused: with mixed precision, Lightning refuses to clip a fused optimizer's gradients.
    return torch.optim.AdamW(groups, foreach=True, **defaults)


def parameter_groups(
    parameters: Sequence[Tensor], weight_decay: float, decay_all: bool = False
) -> list[dict[str, Any]]:
    """One group for the kernels and matrices, and one for biases, norms and slopes."""
    groups: list[dict[str, Any]] = [
        {"params": [p for p in parameters if p.ndim > 1], "weight_decay": weight_decay},
        {
            "params": [p for p in parameters if p.ndim <= 1],
            "weight_decay": weight_decay if decay_all else 0.0,
        },
    ]
    return [group for group in groups if group["params"]]


class Muon(torch.optim.AdamW):
    """Muon for 1×1 convolutions and AdamW for the rest, at one learning rate.

    Muon steps along the orthogonalized momentum. `torch.optim.Muon` takes matrices only, so it
    can serve neither convolutions nor the rest of a network.
    """

    momentum = 0.95

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        stepped = [
            (weight, weight.grad, group)
            for group in self.param_groups
            for weight in group["params"]
            if weight.grad is not None and weight.shape[2:] == (1, 1)
        ]
        for weight, grad, group in stepped:
            self._step_pointwise(weight, grad, group["lr"], group["weight_decay"])
            weight.grad = None  # hides it from AdamW
        super().step()
        for weight, grad, _ in stepped:
            weight.grad = grad
        return loss

    @torch.no_grad()
    def _step_pointwise(self, weight: Tensor, grad: Tensor, lr: float, decay: float) -> None:
        state = self.state[weight]
        if not state:  # AdamW expects a step count in every state that it loads
            state.update(step=torch.zeros(()), velocity=torch.zeros_like(weight))
        velocity = state["velocity"].lerp_(grad, 1 - self.momentum)
        direction = _orthogonalized(grad.lerp(velocity, self.momentum).flatten(1))
        size = 0.2 * math.sqrt(max(direction.shape))  # about that of an AdamW step
        weight.mul_(1 - lr * decay).add_(direction.reshape(weight.shape), alpha=-lr * size)


def _orthogonalized(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring every singular value near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    matrix = (matrix / matrix.norm().clamp(min=1e-7)).contiguous()
    if has_fast_bfloat16(matrix.device):
        matrix = matrix.bfloat16()
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix
