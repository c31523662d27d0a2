"""One dense 3×3 convolution as three factors, in the shape of a ResNeXt's branch."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.transfer.repeats import nearest_scale

GROUPS = 32
_DENSITY = 0.6  # about the share of codes that are not 0


class Ternary(nn.Module):
    """A 1×1 convolution whose weights are to become codes, with a gain for each output.

    With two digits, it reads each input and a copy of it that is a third as large.
    """

    def __init__(self, inputs: int, outputs: int, digits: int = 1) -> None:
        super().__init__()
        self.codes = nn.Parameter(torch.empty(digits, outputs, inputs).uniform_(-1.2, 1.2))
        self.gain = nn.Parameter(torch.zeros(outputs))
        self.unit = (_DENSITY * inputs) ** -0.5

    @classmethod
    def like(cls, weight: Tensor, digits: int) -> "Ternary":
        result, scale = cls(weight.shape[1], len(weight), digits), nearest_scale(weight)
        first = weight / scale if digits == 1 else (weight / scale).round().clamp(-1, 1)
        result.codes.data = torch.stack([first, 3 * (weight / scale - first)][:digits])
        result.gain.data = (scale.flatten() / result.unit).log()
        return result

    @property
    def weight(self) -> Tensor:
        first, *others = self.codes
        return sum((digit / 3 for digit in others), first) * (self.unit * self.gain.exp())[:, None]

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(input.permute(0, 2, 3, 1), self.weight).permute(0, 3, 1, 2)


class Factors(nn.Module):
    """Ternary, then grouped 3×3, then ternary, with nothing between them unless it `has_relu`.

    The last channel of each group holds 1. Its weights act as a bias that knows the borders.
    """

    mean: Tensor
    is_constant: Tensor

    def __init__(
        self, inputs: int, digits: int, outputs: int, blocks: int, width: int, stride: int
    ) -> None:
        super().__init__()
        inner, members = blocks * width, width // GROUPS
        self.blocks, self.stride, self.has_relu = blocks, stride, False
        self.first = Ternary(inputs, inner, digits)
        self.kernels = nn.Parameter(0.1 * torch.randn(inner, members, 3, 3))
        self.inner_bias = nn.Parameter(torch.zeros(inner))
        self.lasts = nn.ModuleList(Ternary(width, outputs) for _ in range(blocks))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("is_constant", torch.arange(inner) % members == members - 1)

    @property
    def grouped_weight(self) -> Tensor:
        return self.kernels * self.kernels[0].numel() ** -0.5

    @property
    def last_weight(self) -> Tensor:
        return torch.cat([last.weight for last in self.lasts], dim=1)

    def mixed(self, input: Tensor) -> Tensor:
        weight = self.first.weight * ~self.is_constant[:, None]
        bias = self.is_constant.float() - weight @ self.mean
        return F.linear(input.permute(0, 2, 3, 1), weight, bias).permute(0, 3, 1, 2)

    def filtered(self, mixed: Tensor) -> Tensor:
        groups = GROUPS * self.blocks
        return F.conv2d(mixed, self.grouped_weight, self.inner_bias, self.stride, 1, 1, groups)

    def output(self, filtered: Tensor) -> Tensor:
        hidden = filtered.relu() if self.has_relu else filtered
        return F.linear(hidden.permute(0, 2, 3, 1), self.last_weight, self.bias).permute(0, 3, 1, 2)

    def forward(self, input: Tensor) -> Tensor:
        return self.output(self.filtered(self.mixed(input)))
