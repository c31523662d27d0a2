import copy

import pytest
import torch
from torch import nn

from lightning_prom import PROMError, convert, estimate_cost
from tests.support import TinyNet, same_state
from zoo.registry import VARIANTS

# The two figures of the paper that its own rules do not give; see docs/cost.md.
KNOWN_GAPS = {
    ("prom-mobilenetv2-1.25", "energy_uj_45nm"): -0.071,
    ("prom-resnext50-32x4d", "energy_uj_7nm"): 0.061,
}


@pytest.mark.parametrize("variant", [v for v in VARIANTS.values() if v.paper], ids=lambda v: v.name)
def test_the_papers_rows_are_recomputed(variant):
    assert variant.cost.size_mb == pytest.approx(variant.paper.size_mb, rel=0.005)
    half = variant.cost.priced_as("float16")
    assert half.size_mb == pytest.approx(variant.paper_float16.size_mb, rel=0.005)
    for name in ("energy_uj_45nm", "energy_uj_7nm"):
        gap = getattr(variant.cost, name) / getattr(variant.paper, name) - 1
        known = KNOWN_GAPS.get((variant.name, name))
        assert gap == (pytest.approx(known, abs=0.002) if known else pytest.approx(0, abs=0.03))


def test_the_papers_headline():
    prom = VARIANTS["prom-mobilenetv2-1.25"].cost
    half = VARIANTS["prom-mobilenetv2-1.0"].cost.priced_as("float16")
    assert half.size_mb / prom.size_mb == pytest.approx(2.7, rel=0.03)
    assert half.energy_uj_7nm / prom.energy_uj_7nm == pytest.approx(23.9, rel=0.03)


def by_hand():
    return nn.Sequential(
        nn.Conv2d(2, 2, 3, groups=2, bias=False),  # 2×2×2 outputs of 9 inputs; 18 weights
        nn.Conv2d(2, 3, 1),  # 3×2×2 outputs of 2 inputs; 6 weights and 3 biases
        nn.Flatten(),
        nn.Linear(12, 5, bias=False),  # 5 outputs of 12 inputs; 60 weights
    )


def test_a_tiny_network_against_counts_done_by_hand():
    report = estimate_cost(convert(by_hand()), (2, 4, 4))
    rows = [(c.kind, c.additions, c.multiplications, c.size_bytes) for c in report.layers]
    assert rows == [("depthwise", 64, 72, 18), ("pointwise", 12, 0, 1.5), ("linear", 55, 60, 60)]
    assert report.size_mb == pytest.approx((18 + 1.5 + 60 + 2 * 3) / 1e6)
    assert report.energy_uj_45nm == pytest.approx((131 * 30 + 132 * 200) / 1e9)
    assert report.energy_uj_7nm == pytest.approx((131 * 7 + 132 * 70) / 1e9)
    int4 = report.priced_as("int4")
    assert int4.size_bytes == 84 / 2 + 2 * 3
    assert int4.energy_uj_45nm == pytest.approx((131 * 15 + 156 * 100) / 1e9)
    as_float = estimate_cost(by_hand(), (2, 4, 4))
    assert as_float.size_bytes == report.priced_as("float32").size_bytes == 4 * 87
    assert as_float.energy_uj_7nm == pytest.approx((131 * 380 + 156 * 1310) / 1e9)


def test_skipping_zeros_by_hand():
    layer = convert(nn.Conv2d(4, 3, 1, bias=False))
    layer.weight.data = torch.tensor([[1.0, -1, 1, 0], [0, 0, 0, 0], [0, 1, 0, 0]]).view(3, 4, 1, 1)
    report = estimate_cost(layer, (4, 5, 1))
    assert report.energy_uj_7nm == pytest.approx(5 * 9 * 7 / 1e9)
    assert report.energy_uj_skipping_zeros(7) == pytest.approx(5 * 2 * 7 / 1e9)
    assert report.layers[0].shares == pytest.approx((1 / 12, 8 / 12, 3 / 12))


def test_a_layer_that_is_called_twice_works_twice_and_is_stored_once():
    layer = nn.Conv2d(4, 4, 1, bias=False)
    once, twice = (estimate_cost(nn.Sequential(*[layer] * n), (4, 3, 3)) for n in (1, 2))
    assert (twice.additions, twice.size_bytes) == (2 * once.additions, once.size_bytes)


def test_32_bit_sums_by_hand():
    report = estimate_cost(convert(by_hand()), (2, 4, 4))
    assert report.energy_uj_with_int32_sums(7) == pytest.approx((131 * 30 + 132 * 70) / 1e9)
    as_float = report.priced_as("float32")
    assert as_float.energy_uj_with_int32_sums(45) == as_float.energy_uj_45nm


@pytest.mark.parametrize(("kernel", "stride", "groups"), [(2, 2, 1), (3, 2, 1), (4, 2, 2)])
def test_a_transposed_convolution_is_counted(kernel, stride, groups):
    layer = nn.ConvTranspose2d(4, 6, kernel, stride, groups=groups, bias=False)
    nn.init.ones_(layer.weight)
    terms = layer(torch.ones(4, 5, 3))  # each output is the number of its terms
    report = estimate_cost(nn.Sequential(layer), (4, 5, 3))
    assert (report.multiplications, report.additions) == (terms.sum(), (terms - 1).sum())
    assert (report.size_bytes, report.uncounted) == (4 * layer.weight.numel(), ())


class Mixing(nn.Module):
    """Takes 5 tokens of 8 values."""

    def __init__(self, mix, looks_at_values):
        super().__init__()
        self.weight, self.mix, self.looks = nn.Parameter(torch.ones(8, 3)), mix, looks_at_values

    def forward(self, x):
        return self.mix(x + x.sum().item() if self.looks else x, self.weight)


@pytest.mark.parametrize("looks_at_values", [False, True])
@pytest.mark.parametrize(
    ("mix", "multiplications"),
    [
        (lambda x, w: x @ w, 5 * 8 * 3),
        (lambda x, w: torch.einsum("bti,io->bto", x, w), 5 * 8 * 3),
        (lambda x, _: nn.functional.scaled_dot_product_attention(*[x[None]] * 3), 2 * 5 * 5 * 8),
    ],
    ids=["matmul", "einsum", "attention"],
)
def test_any_matrix_product_is_counted(mix, multiplications, looks_at_values):
    report = estimate_cost(Mixing(mix, looks_at_values), (5, 8))
    assert (report.multiplications, report.size_bytes) == (multiplications, 4 * 24)


def test_a_recurrent_layer_is_counted():
    assert estimate_cost(nn.GRU(8, 4), (5, 8)).multiplications == 5 * 3 * 4 * (8 + 4)


def test_layers_that_are_not_counted_are_named_and_still_take_space():
    model = nn.Conv2d(3, 2, 1)
    model.spare = nn.Conv2d(2, 2, 2)
    report = estimate_cost(model, (3, 4, 4))
    assert report.uncounted == ("spare",)
    assert str(report).endswith("without spare")
    assert report.size_bytes == 4 * (8 + 18)


def test_a_forward_pass_that_looks_at_values_is_counted_too():
    class Choosy(TinyNet):
        def forward(self, images):
            return super().forward(images if images.sum().item() >= 0 else -images)

    assert estimate_cost(Choosy(), (3, 8, 8)) == estimate_cost(TinyNet(), (3, 8, 8))


def test_the_model_is_left_untouched():
    model, calls = convert(TinyNet()), []
    before, random_state = copy.deepcopy(model), torch.get_rng_state()
    model.features[0].register_forward_hook(lambda *_: calls.append(1))
    estimate_cost(model, (3, 8, 8)).to_dict()
    assert same_state(model, before)
    assert model.training
    assert not calls
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("size", [224, (1, 8, 8), (3, 0, 8), ()])
def test_a_wrong_input_size_is_named(size):
    with pytest.raises(PROMError, match="input_size"):
        estimate_cost(TinyNet(), size)


def test_a_weight_that_two_layers_share_is_stored_once():
    model = nn.Sequential(*(nn.Conv2d(4, 4, 1, bias=False) for _ in range(2)))
    model[1].weight = model[0].weight
    report = estimate_cost(convert(model), (4, 2, 2))
    assert [layer.weights for layer in report.layers] == [16, 0]
    assert report.size_mb == pytest.approx(16 * 2 / 8 / 1e6)
