import itertools

import torch
from torch import nn

from lightning_prom.layers import quantized_layers
from lightning_prom.ptq.solvers import gptq
from lightning_prom.ptq.warmstart import warm_start
from lightning_prom.quantizers import absmax, ternary


def test_weights_that_are_ternary_already_keep_their_codes():
    torch.manual_seed(0)
    layer = nn.Conv2d(20, 6, 1)
    codes = torch.randint(-1, 2, layer.weight.shape).float()
    scale = torch.rand(6, 1, 1, 1) + 0.5
    layer.weight.data = codes * scale
    ((_, fitted),) = quantized_layers(warm_start(layer, [torch.randn(64, 20, 4, 4)]))
    assert torch.equal(fitted.quantized_weight()[0], codes)
    torch.testing.assert_close(fitted.quantized_weight()[1], scale, rtol=0.01, atol=0)


def correlated_problem(inputs, outputs):
    torch.manual_seed(0)
    mixing = torch.randn(inputs, inputs).double() * torch.logspace(0, -1.5, inputs)
    return torch.randn(inputs, outputs).double(), mixing @ mixing.T + 1e-3 * torch.eye(inputs)


def output_error(difference, covariance):
    return (difference * (covariance @ difference)).sum(-2)


def test_rounding_comes_near_the_best_of_all_codes():
    weight, covariance = correlated_problem(inputs=6, outputs=200)
    every = torch.tensor([c for c in itertools.product([-1, 0, 1], repeat=6) if any(c)]).double().T
    explained = (every.T @ covariance @ weight).square() / output_error(every, covariance)[:, None]
    best = (output_error(weight, covariance) - explained.amax(0)).sum()
    ours = torch.mul(*gptq(weight.T[None], covariance[None], per_channel=True))[0].T
    plain = torch.mul(*ternary(weight.T)).T
    ours, plain = (output_error(weight - w, covariance).sum() for w in (ours, plain))
    assert best <= ours < best + (plain - best) / 4


def test_rounding_passes_errors_on_across_a_wide_layer():
    weight, covariance = correlated_problem(inputs=200, outputs=20)
    ours = torch.mul(*gptq(weight.T[None], covariance[None], per_channel=True))[0].T
    plain = torch.mul(*ternary(weight.T)).T
    ours, plain = (output_error(weight - w, covariance).sum() for w in (ours, plain))
    assert ours < plain / 4


def test_rounding_to_two_terms_comes_near_the_best_of_all_codes():
    weight, covariance = correlated_problem(inputs=4, outputs=200)
    codes = itertools.product(range(-4, 5), repeat=4)
    every = torch.tensor([c for c in codes if 4 in map(abs, c)]).double().T
    explained = (every.T @ covariance @ weight).square() / output_error(every, covariance)[:, None]
    best = (output_error(weight, covariance) - explained.amax(0)).sum()
    ours = torch.mul(*gptq(weight.T[None], covariance[None], True, largest=4))[0].T
    plain = torch.mul(*absmax(weight.T, 4)).T
    ours, plain = (output_error(weight - w, covariance).sum() for w in (ours, plain))
    assert best <= ours < best + (plain - best) / 8
