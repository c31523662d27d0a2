"""For a student that knows much already: its float weights become ternary little by little.

Each step draws them a little towards their codes, and training makes up for the change. Rounding in
every forward pass would leave the weights near a threshold flipping back and forth. In a short run,
that noise costs more than the rounding itself.
"""

import torch
from torch import Tensor, nn

from lightning_prom.ptq.folding import FoldedLayer
from lightning_prom.ptq.solvers import nearest_codes, with_peaks
from lightning_prom.training.distillation.module import Distiller

_DONE_AT = 0.85  # of the run, so that all else can settle on the final codes
_FIRST_DISTANCE = 0.26  # a little more than the mean distance of evenly spread weights
_FIRST_LIMIT, _LIMIT_UNTIL = 2.5, 0.3
_CODES_RATE, _OTHERS_RATE = 0.012, 0.003  # in each folded parameter's own unit
_WITH_TERMS = 0.5  # of the rate. Such weights have less to make up for, so noise costs them more.
_ADAPTER_RATE = 3e-4


class Annealing(Distiller):
    """Trains the student's folded form."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Higher in small layers, whose gradients are less noisy
        rates = {w: min(_CODES_RATE * (150_000 / w.numel()) ** 0.25, 0.1) for w in self._ternary}
        rates |= {w: _WITH_TERMS * rates[w] for w, largest in self._ternary.items() if largest > 1}
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = adam(self.network, rates, _OTHERS_RATE, fused)
        if adapters := list(self.matches.parameters()):
            optimizer.add_param_group({"params": adapters, "peak": _ADAPTER_RATE, "end": 1})
        return optimizer

    def on_train_start(self) -> None:
        super().on_train_start()
        for part in self.network.modules():  # norms that could not be folded must stay fixed
            part.training = isinstance(part, FoldedLayer)

    def _advance(self, progress: float) -> None:
        super()._advance(progress)
        for weight, largest in self._ternary.items():
            anneal(weight, self._learned, largest=largest)


def adam(
    network: nn.Module, codes: dict[Tensor, float], others_rate: float, fused: bool
) -> torch.optim.Adam:
    """For a folded network. The future `codes` keep half of their peak rates until the end."""
    others = [p for p in network.parameters() if p.requires_grad and p not in codes]
    groups = [
        *({"params": [weight], "peak": peak, "end": 2} for weight, peak in codes.items()),
        {"params": others, "peak": others_rate, "end": 1},
    ]
    return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=fused)


@torch.no_grad()
def anneal(weight: Tensor, progress: float, power: float = 2, largest: int = 1) -> None:
    """Draw weights towards codes up to ±`largest`. They arrive a little before `progress` is 1.

    Their mean distance from those values is made to fall as the time left, raised to `power`. The
    nearest are drawn the most, so one that lies halfway is left for the gradient to decide. Those
    that matter most hold out longest, which is why the end is slow.

    >>> anneal(weight := torch.tensor([0.1, 0.5, -0.7]), progress=_DONE_AT / 2, power=1)
    >>> weight.round(decimals=2)
    tensor([ 0.0000,  0.5000, -0.8700])
    """
    if largest > 1:
        weight.copy_(with_peaks(weight, largest))
    if progress >= _DONE_AT:
        weight.copy_(nearest_codes(weight, largest))
        return
    left = (1 - progress / _DONE_AT) ** power
    limit = largest + (_FIRST_LIMIT - 1) * max(1 - (1 - left) / _LIMIT_UNTIL, 0) ** 2
    way = nearest_codes(weight.clamp_(-limit, limit), largest).sub_(weight)
    distance = way.abs().clamp_(max=0.5)
    excess = (distance.mean() - _FIRST_DISTANCE * left).clamp(min=0)
    pull = distance.mul_(-2).add_(1)
    pull *= excess / pull.mean().clamp(min=1e-6)
    weight += way.clamp_(-pull, pull)
