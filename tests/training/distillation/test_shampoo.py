import pytest
import torch
from torch import nn

from lightning_prom.training.distillation.shampoo import Shampoo


@pytest.mark.parametrize("shape", [(4, 12), (12, 4)])
def test_the_first_step_is_the_gradients_orthogonal_factor_at_adams_size(shape):
    weight = nn.Parameter(torch.zeros(*shape, 1, 1))
    weight.grad = torch.randn(weight.shape, generator=torch.manual_seed(0))
    Shampoo([weight], lr=0.5).step()
    left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
    expected = -0.5 * 0.2 * max(shape) ** 0.5 * left @ right
    assert torch.allclose(weight.flatten(1), expected, atol=1e-3)


def test_a_layer_without_any_gradient_stays_as_it_is():
    weight = nn.Parameter(torch.ones(3, 5, 1, 1))
    weight.grad = torch.zeros_like(weight)
    Shampoo([weight], lr=0.5, weight_decay=0).step()
    assert torch.equal(weight, torch.ones_like(weight))
