import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.quantizers import Rule, codes_and_scale, int8, rounded, ternary

matrices = arrays(
    np.float32,
    array_shapes(min_dims=2, max_dims=4, max_side=6),
    elements=st.floats(-1024, 1024, width=32),
)


def reference(values, rule):
    """Unrounded codes and scales in float64, one row at a time."""
    rows = values.astype(np.float64).reshape(len(values), -1)
    statistic = {
        Rule.INT8: lambda row: max(np.abs(row).max(), 1e-5) / 127,
        Rule.TERNARY: lambda row: max(np.abs(row).mean(), 1e-5),
        Rule.TERNARY_PER_TENSOR: lambda _: max(np.abs(rows).mean(), 1e-5),
        Rule.TWO_TERMS: lambda row: max(np.abs(row).max(), 1e-5) / 4,
        Rule.THREE_TERMS: lambda row: max(np.abs(row).max(), 1e-5) / 13,
    }[rule]
    scales = np.array([[statistic(row)] for row in rows])
    return rows / scales, scales


def test_ternary_by_hand():
    weight = torch.tensor([[0.8, -0.1, 0.3, -0.4], [0.0, 0.0, 0.0, 0.0], [1.0, 3.0, -2.0, 2.0]])
    codes, scale = ternary(weight)
    assert codes.tolist() == [[1, 0, 1, -1], [0, 0, 0, 0], [0, 1, -1, 1]]  # 1 / 2 ties to even
    assert scale.flatten().tolist() == pytest.approx([0.4, 1e-5, 2.0])
    codes, scale = ternary(weight, per_channel=False)
    assert scale.item() == pytest.approx(0.8)
    assert codes[2].tolist() == [1, 1, -1, 1]


def test_int8_by_hand():
    codes, scale = int8(torch.tensor([[1.27, -0.504, 0.016], [-254.0, 100.0, 3.2]]))
    assert codes.tolist() == [[127, -50, 2], [-127, 50, 2]]
    assert scale.flatten().tolist() == pytest.approx([0.01, 2.0])


@given(matrices, st.sampled_from(Rule))
def test_rules_agree_with_float64(values, rule):
    codes, scale = rule.quantize(torch.from_numpy(values))
    exact, scales = reference(values, rule)
    limit = {Rule.INT8: 127, Rule.TWO_TERMS: 4, Rule.THREE_TERMS: 13}.get(rule, 1)
    clear_of_a_tie = np.abs(np.abs(exact) % 1 - 0.5) > 1e-4
    expected = np.clip(np.round(exact), -limit, limit)
    assert (codes.flatten(1).numpy() == expected)[clear_of_a_tie].all()
    assert np.allclose(scale.reshape(-1, 1).numpy(), scales, rtol=1e-5, atol=0)


@given(matrices, st.sampled_from(Rule))
def test_latent_weights_requantize_to_their_codes_and_scale(values, rule):
    codes, scale = rule.quantize(torch.from_numpy(values))
    codes_again, scale_again = rule.quantize(latent_weights(codes, scale, rule))
    assert torch.equal(codes_again, codes)
    assert torch.allclose(scale_again, scale, rtol=1e-6, atol=0)


@given(matrices, st.sampled_from(Rule))
def test_spreading_keeps_codes_and_scale(values, rule):
    codes, scale = rule.quantize(torch.from_numpy(values))
    codes_again, scale_again = rule.quantize(spread(latent_weights(codes, scale, rule), rule))
    assert torch.equal(codes_again, codes)
    assert torch.allclose(scale_again, scale, rtol=1e-5, atol=0)


@pytest.mark.parametrize("rule", Rule)
def test_gradients_pass_straight_through(rule):
    values, grad = torch.randn(4, 9, requires_grad=True), torch.randn(4, 9)
    assert torch.equal(torch.autograd.grad(rounded(values, rule.quantize), values, grad)[0], grad)
    codes, scale = codes_and_scale(values, rule.quantize)
    assert torch.allclose(torch.autograd.grad(codes * scale, values, grad)[0], grad)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_rounds_as_float32_does(dtype):
    values = torch.randn(3, 50).to(dtype)
    values[0] = 0
    for mine, expected in zip(int8(values), int8(values.float()), strict=True):
        assert torch.equal(mine, expected)
