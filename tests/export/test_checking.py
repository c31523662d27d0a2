"""A file that would not compute what its network does is never written."""

import copy
from pathlib import Path

import pytest
import timm
import torch
from torch import nn

import zoo
from lightning_prom import PROMError, convert, export_onnx, save_packed, warm_start
from lightning_prom.export.checking import Trial, outputs_of
from tests.export.engine.support import ready, small_network, variant_case
from tests.support import SMALLEST, TinyNet, loader, trained

SIZE = (3, 17, 22)
EXPORTS = [save_packed, lambda model, path: export_onnx(model, path, SIZE)]


def assert_refused(export, model, message):
    Path("model").write_bytes(b"earlier")
    with pytest.raises(PROMError, match=message):
        export(model, "model")
    assert Path("model").read_bytes() == b"earlier"


class LostInExport(nn.Module):
    """As an operator whose option the exporter drops."""

    def forward(self, x):
        is_exported = torch.compiler.is_compiling() or torch.jit.is_tracing()
        return nn.functional.leaky_relu(x, 0.01 if is_exported else 0.3).sin()  # not in C


def test_an_onnx_file_that_differs_is_refused():
    model = ready(nn.Sequential(nn.Conv2d(3, 4, 1), LostInExport()))
    assert_refused(EXPORTS[1], model, "ONNX file does not.*'logits'")


class Aliased(nn.Module):
    """torch.fx records += as +, so in its graph `kept` does not change."""

    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Conv2d(3, 4, 1), nn.Conv2d(4, 4, 1)

    def forward(self, x):
        kept = x = self.a(x)
        x += self.b(x)
        return kept


def test_a_program_that_differs_is_refused():
    assert_refused(save_packed, ready(Aliased()), r"packed file does not.*x = x \+ y")


def test_a_hook_that_a_rebuilt_network_would_lack_is_refused():
    model = zoo.load(SMALLEST, 3, pretrained=False)
    model.register_forward_hook(lambda module, inputs, output: output.softmax(1))
    assert_refused(save_packed, model, "packed file does not.*hook")


@pytest.mark.parametrize("export", EXPORTS, ids=["packed", "onnx"])
@pytest.mark.parametrize(
    ("tensor", "value", "named"),
    [
        ("6.weight", torch.nan, r"in 6\."),
        ("6.weight", torch.inf, r"in 6\."),
        ("10.bias", -torch.inf, r"in 10\.bias"),
        ("1.running_var", -1, "'0' or its norm|layer '1'"),
    ],
)
def test_a_diverged_network_is_refused_by_its_layers_name(export, tensor, value, named):
    model = small_network()
    model.state_dict()[tensor].view(-1)[0] = value
    assert_refused(export, model, f"({named}).*diverged")


@pytest.mark.parametrize("export", EXPORTS, ids=["packed", "onnx"])
def test_weights_that_were_only_rounded_are_refused(export):
    assert_refused(export, convert(trained(TinyNet())), "warm_start")


def test_the_same_weights_are_saved_after_their_warm_start():
    warm_start(network := convert(trained(TinyNet())), loader(64))
    assert save_packed(network, "model").exists()


def with_branches(block):
    return ready(nn.Sequential(nn.Conv2d(3, 8, 1), block(), nn.Conv2d(8, 2, 1)))


BRANCHES = [
    lambda: timm.models.byobnet.MobileOneBlock(8, 8, 1, num_conv_branches=2),
    lambda: timm.models.repvit.ConvNorm(8, 8),
]


@pytest.mark.parametrize("export", EXPORTS, ids=["packed", "onnx"])
@pytest.mark.parametrize("block", BRANCHES, ids=["MobileOne", "RepViT"])
def test_branches_that_were_merged_after_training_are_refused(export, block):
    merged = timm.utils.reparameterize_model(with_branches(block))
    assert_refused(export, merged, "merge the float network first")


def test_merging_first_and_a_new_float_head_are_saved():
    network = with_branches(lambda: timm.utils.reparameterize_model(BRANCHES[0]()))
    network[2] = nn.Conv2d(8, 5, 1)
    assert save_packed(network, "model").exists()


def test_a_mask_may_hold_infinity():
    class Masked(nn.Module):
        def forward(self, x):
            return x + self.mask

    masked = Masked()
    masked.register_buffer("mask", torch.tensor([-torch.inf] + 6 * [0.0]))
    assert save_packed(small_network(masked), "model").exists()


def many_steps():
    layer = convert(nn.Conv2d(3, 3, 1))
    return nn.Sequential(*(nn.Linear(1, 1, bias=False) for _ in range(10_000)), layer)


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: ready(nn.Sequential(nn.Conv2d(3, 1, 1), nn.Linear(1, 200_001))), "200,000"),
        (lambda: ready(nn.Conv2d(3, 3, 1, stride=4097)), "stride .* to 4096"),
        (lambda: ready(nn.Sequential(nn.Conv2d(3, 3, 1), nn.MaxPool2d(65, 1))), "64 times"),
        (many_steps, "10,001 layers.*10,000"),
    ],
)
def test_a_network_past_a_limit_is_refused_on_saving(build, limit):
    assert_refused(save_packed, build(), limit)


def test_a_deep_networks_own_rounding_passes_and_two_wrong_channels_do_not():
    model = variant_case(SMALLEST)[0]
    precise = copy.deepcopy(model).double()
    Trial(model, SIZE, None).check(lambda images: outputs_of(precise, images.double()), "It", "")
    shallow, other = small_network(), small_network()
    other[6].weight.data[:2] *= -1
    with pytest.raises(PROMError, match="differs by"):
        Trial(shallow, SIZE, None).check(lambda images: outputs_of(other, images), "It", "")


def test_saving_leaves_the_random_numbers_and_the_mode_alone():
    model = small_network(nn.Softsign()).train()
    before = torch.get_rng_state()
    save_packed(model, "model")
    assert torch.equal(torch.get_rng_state(), before) and model[1].training
    assert model[1].num_batches_tracked == 0
