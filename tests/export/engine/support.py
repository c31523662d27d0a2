"""Networks and comparisons that the tests of the engine and of ONNX export share."""

import copy
import functools

import torch
from torch import Tensor, nn

from lightning_prom import Scheme
from lightning_prom.conversion import apply_scheme
from lightning_prom.models.architectures import build
from lightning_prom.runtime.native import available_kernels

KERNELS = [*available_kernels()]
assert KERNELS, "Build the C kernels first, or a test of each set would pass without running."

CONVOLUTION_OPTIONS = [
    {"kernel_size": 3, "padding": "same"},
    {"kernel_size": (2, 4), "padding": "same", "dilation": (3, 1)},
    {"kernel_size": 3, "padding": "valid", "bias": False},
    {"kernel_size": (1, 5), "padding": (0, 2), "stride": (2, 1), "groups": 2},
    {"kernel_size": 1, "padding": 2, "stride": 3},
    {"kernel_size": 3, "padding": 1, "padding_mode": "reflect"},
    {"kernel_size": 3, "padding": (1, 2), "padding_mode": "circular", "groups": 6},
    {"kernel_size": 4, "padding": "same", "padding_mode": "replicate"},
]


def images(*shape: int) -> Tensor:
    """A seeded batch whose images differ widely in scale."""
    generator = torch.Generator().manual_seed(0)
    scales = torch.logspace(-1, 1, shape[0]).view(-1, *[1] * (len(shape) - 1))
    return torch.randn(shape, generator=generator) * scales


def ready(model: nn.Module, scheme: Scheme | None = None) -> nn.Module:
    """Converted and in eval mode, with seeded weights and batch norms that are not the identity."""
    torch.manual_seed(0)
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            module.reset_parameters()
    apply_scheme(model, scheme)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            for tensor in (module.weight, module.bias, module.running_mean):
                if tensor is not None:
                    nn.init.normal_(tensor)
            if module.running_var is not None:
                nn.init.uniform_(module.running_var, 0.5, 2)
    return model.eval().requires_grad_(False)


def small_network(*head: nn.Module) -> nn.Module:
    return ready(
        nn.Sequential(
            nn.Conv2d(3, 10, 3, stride=2),
            nn.BatchNorm2d(10),
            nn.ReLU(),
            nn.MaxPool2d(3, 2, 1),
            nn.Conv2d(10, 10, 3, padding=1, groups=10),
            nn.ReLU6(),
            nn.Conv2d(10, 20, 1),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Dropout(),
            nn.Linear(20, 7),
            *head,
        )
    )


def assert_agrees(actual: Tensor, expected: Tensor) -> None:
    """Most images match to float rounding. In a few, that may have tipped a code over."""
    assert actual.shape == expected.shape
    errors = (actual - expected).flatten(1).abs().amax(1) / expected.flatten(1).abs().amax(1)
    assert errors.median() < 1e-5
    assert errors.max() < 0.03


@functools.cache
def variant_case(name: str) -> tuple[nn.Module, Tensor, Tensor, float]:
    """A variant with calibrated batch norms, a batch, its logits, and their drift from float64."""
    torch.manual_seed(0)
    model, batch = build(name, num_classes=10), torch.randn(32, 3, 64, 48)
    apply_scheme(model, None)
    for module in model.requires_grad_(False).modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = None
    model(batch[:16])
    logits = model.eval()(batch)
    return model, batch, logits, drift(copy.deepcopy(model).double()(batch.double()), logits)


def drift(logits: Tensor, reference: Tensor) -> float:
    return (logits - reference).abs().mean().item()
