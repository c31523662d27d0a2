import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_prom import convert
from lightning_prom.layers import quantized_layers
from lightning_prom.ptq.folding import fold, unfold
from lightning_prom.training.distillation.annealing import anneal
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet, taught
from tests.support import TinyNet
from tests.training.distillation.support import miss, start


@pytest.mark.parametrize("make", [mobilenet, regnet, lambda: TinyNet(5)])
def test_the_folded_form_unfolds_to_the_same_function(make):
    student = convert(as_if_trained(make()))
    for part in student.modules():
        if isinstance(part, nn.PReLU):
            part.weight.data.fill_(0.5)
    folded, norms = fold(student, [pictures(32)])
    assert not any(isinstance(part, nn.BatchNorm2d) for part in folded.modules())
    for parameter in folded.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    for _, layer in quantized_layers(folded):
        if layer.rule.is_ternary:
            anneal(layer.weight, progress=1)
    unfold(folded, norms, student)
    assert error(student, folded) < 0.2  # only the student rounds to int8


@given(st.integers(0, 99), st.floats(0.1, 3))
def test_annealing_alone_leads_gradually_to_plain_rounding(seed, size):
    weight = size * torch.randn(500, generator=torch.Generator().manual_seed(seed))
    codes = weight.round().clamp(-1, 1)
    for progress in torch.linspace(0, 1, 101).tolist():
        anneal(weight, progress)
        if progress > 0.3:
            assert (weight - codes).abs().mean() < 0.3 * (1 - progress) + 0.05
    assert torch.equal(weight, codes)


def test_the_first_blocks_are_annealed_early_and_do_better_than_rounding():
    teacher, batches = taught(mobilenet()), pictures(64, size=16).split(16)
    errors = []
    for steps in (1, 100):
        folded = start(teacher, None, batches, steps=steps).network
        codes = [layer.weight for _, layer in quantized_layers(folded) if layer.rule.is_ternary]
        assert [not w.requires_grad for w in codes] == [torch.equal(w, w.round()) for w in codes]
        assert not codes[0].requires_grad
        errors.append(miss(folded, teacher))
    assert errors[1] < 0.8 * errors[0]
