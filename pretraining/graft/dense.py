"""A 3×3 convolution that has so many blocks that its factors need not be learned."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from graft.factors import Factors, Ternary

_ITERATIONS = 20


class Dense(nn.Module):
    """Trains as one convolution, and becomes factors at the end."""

    mean: Tensor
    has_relu = False

    def __init__(self, weight: Tensor, blocks: int, width: int, digits: int) -> None:
        super().__init__()
        self.shape = (weight.shape[1], digits, len(weight), blocks, width)
        self.unit = weight[0].numel() ** -0.5
        self.taps = nn.Parameter(weight / self.unit)
        self.bias = nn.Parameter(torch.zeros(len(weight)))
        self.register_buffer("mean", torch.zeros(weight.shape[1]))

    def weight_and_bias(self) -> tuple[Tensor, Tensor]:
        weight = self.taps * self.unit
        return weight, self.bias - weight.sum((2, 3)) @ self.mean

    def forward(self, input: Tensor) -> Tensor:
        return F.conv2d(input, *self.weight_and_bias(), padding=1)

    @torch.no_grad()
    def factored(self) -> Factors:
        """The codes are random, and the kernels are the smallest that give the same convolution.

        So all blocks have an equal share in it, and no single code matters much.
        """
        factors = Factors(*self.shape, stride=1).requires_grad_(False)
        for part in factors.modules():
            if isinstance(part, Ternary):
                part.codes.round_()
        wanted, bias = self.weight_and_bias()
        factors.bias.copy_(bias)
        kernels = factors.kernels.zero_().requires_grad_()
        optimizer = torch.optim.LBFGS([kernels], max_iter=_ITERATIONS, history_size=5)

        def error() -> Tensor:
            optimizer.zero_grad()
            loss = (_product(factors) - wanted).square().sum()
            loss.backward()
            return loss

        optimizer.step(error)
        return factors


def _product(factors: Factors) -> Tensor:
    members = factors.kernels.shape[1]
    first = (factors.first.weight * ~factors.is_constant[:, None]).unflatten(0, (-1, members))
    kernels = factors.grouped_weight.unflatten(0, (-1, members))
    inner = torch.einsum("goihw,gic->gochw", kernels, first).flatten(0, 1)
    return torch.tensordot(factors.last_weight, inner, dims=1)
