"""An optimizer that gets as far as Muon in a step, for a fifth of the work.

Small batches teach the most in a given time. With them, Muon's own step would take as long as the
forward and backward passes.
"""

import torch
from torch import Tensor

from lightning_prom.training.optim import Muon

_MEMORY, _DAMPING = 0.9, 1e-3
_NOTE_EVERY, _SOLVE_EVERY = 2, 10  # steps


class Shampoo(Muon):
    """One-sided Shampoo for 1×1 convolutions, and AdamW for the rest.

    It whitens the momentum along its shorter side, by the covariance of recent gradients.
    """

    @torch.no_grad()
    def _step_pointwise(self, weight: Tensor, grad: Tensor, lr: float, decay: float) -> None:
        state, matrix, grad = self.state[weight], weight[:, :, 0, 0], grad.flatten(1)
        if len(grad) > grad.shape[1]:
            matrix, grad = matrix.T, grad.T
        if not state:
            state.update(step=torch.zeros(()), velocity=torch.zeros_like(grad))
            state.update(covariance=grad.new_zeros(len(grad), len(grad)))
        step = int(state["step"])
        state["step"] += 1
        if step % _NOTE_EVERY == 0:
            state["covariance"].addmm_(grad, grad.T, beta=_MEMORY)
        if step % _SOLVE_EVERY == 0 or step < _SOLVE_EVERY:
            state["whitening"] = _inverse_root(state["covariance"])
        velocity = state["velocity"].lerp_(grad, 1 - self.momentum)
        direction = state["whitening"] @ grad.lerp(velocity, self.momentum)
        size = 0.2 * direction.numel() ** 0.5  # about that of an AdamW step
        direction *= lr * size / direction.norm().clamp(min=1e-30)
        matrix.mul_(1 - lr * decay).sub_(direction)


def _inverse_root(covariance: Tensor) -> Tensor:
    """Up to a factor. It is found on the CPU, since not every accelerator has `eigh`."""
    scaled = covariance / covariance.diagonal().mean().clamp(min=1e-30)
    values, vectors = torch.linalg.eigh(scaled.cpu().double())
    return ((vectors * (values.clamp(min=0) + _DAMPING).rsqrt()) @ vectors.T).to(covariance)
