"""Ways around PyTorch's slow backward passes on a CPU. None of them changes a result."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def depthwise(conv: nn.Conv2d, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Steers around two cases in which oneDNN's backward pass is 10 to 100 times slower."""
    if conv.stride != (1, 1) and torch.is_autocast_enabled("cpu"):
        with torch.autocast("cpu", enabled=False):
            return conv._conv_forward(input.to(weight.dtype), weight, bias)
    if conv.padding_mode == "zeros" and input.shape[-2] < conv.kernel_size[0]:
        padded = F.pad(input, conv._reversed_padding_repeated_twice)
        return F.conv2d(padded, weight, bias, conv.stride, 0, conv.dilation, conv.groups)
    return conv._conv_forward(input, weight, bias)


class PReLUFunction(torch.autograd.Function):
    """The stock backward pass is not vectorized on CPUs, and takes a quarter of a step."""

    @staticmethod
    def forward(ctx: Any, input: Tensor, slope: Tensor) -> Tensor:
        ctx.save_for_backward(input, slope)
        return F.leaky_relu(input, slope.item())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        input, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative needs the slope as a tensor
            return grad * torch.where(input > 0, 1, slope), (grad * input.clamp(max=0)).sum()[None]
        grad_slope = input.clamp(max=0).mul_(grad).sum()[None]
        return torch.ops.aten.leaky_relu_backward(grad, input, slope.item(), False), grad_slope
