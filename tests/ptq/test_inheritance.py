import copy

import pytest
import timm
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import zoo
from lightning_prom import PROMError, convert, inherit, load_packed, save_packed
from lightning_prom.layers import PReLU, is_converted
from lightning_prom.models.architectures import build
from lightning_prom.ptq.channel_map import map_channels
from lightning_prom.ptq.channels import equalize
from lightning_prom.ptq.families import outline
from lightning_prom.ptq.inheritance import copy_weights
from lightning_prom.ptq.layerwise import refit
from lightning_prom.ptq.solvers import lloyd_scale
from lightning_prom.quantizers import ternary
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet, resnet
from tests.support import TinyNet, same_state

GROWTH = {
    "MobileNetV2, wider": (mobilenet, lambda: mobilenet(1.5)),
    "MobileNetV2, three times as wide": (mobilenet, lambda: mobilenet(3.0)),
    "MobileNetV2, deeper": (mobilenet, lambda: mobilenet(depth=3)),
    "RegNet, more groups": (regnet, lambda: regnet((24, 56))),
    "RegNet, wider groups and deeper": (regnet, lambda: regnet((24, 60), (2, 4), group=12)),
    "ResNet, wider and deeper": (resnet, lambda: resnet((2, 1, 2, 1), width=6)),
    "ResNeXt, wider and deeper": (
        lambda: resnet(groups=4, width=2),
        lambda: resnet((1, 1, 3, 1), groups=4, width=4),
    ),
}


@pytest.mark.parametrize("case", GROWTH)
def test_a_larger_network_computes_what_its_relative_does(case):
    relative, target = as_if_trained(GROWTH[case][0]()), GROWTH[case][1]()
    before = copy.deepcopy((relative, target))
    result = inherit(relative, target)
    assert error(result, relative) < 1e-3
    assert repr(result) == repr(target)
    assert same_state(relative, before[0])
    assert same_state(target, before[1])


@pytest.mark.parametrize("case", GROWTH)
def test_a_larger_network_of_a_ternary_network_keeps_its_codes(case):
    relative = convert(as_if_trained(GROWTH[case][0]()))
    for module in relative.modules():
        if isinstance(module, PReLU):
            nn.init.uniform_(module.weight, -0.1, 0.4)
    result = inherit(relative, GROWTH[case][1]())
    assert is_converted(result)
    # The int8 layers round a little differently, and that is all.
    assert error(result, relative) < 0.15


def test_a_variant_inherits_exactly_but_for_the_values_that_relu6_clips():
    relative = as_if_trained(build("prom-mobilenetv2-0.75", 5))
    target = inherit(relative, "prom-mobilenetv2-2.0")
    assert target.info.architecture == "prom-mobilenetv2-2.0"
    assert error(target, relative, pictures(64)) < 0.1
    for module in (*relative.modules(), *target.modules()):
        if isinstance(module, nn.ReLU6):
            module.max_val = 1e9
    assert error(target, relative, pictures(64)) < 1e-3


def test_the_zoos_weights_move_to_another_width_with_their_labels_and_terms():
    relative = zoo.load("prom-mobilenetv2-1.5:tinyimagenet")
    target = load_packed(
        save_packed(inherit(relative, "prom-mobilenetv2-2.0"), "target.safetensors")
    )
    assert error(target, relative, pictures(8, size=64)) < 0.3
    assert (target.info.labels, target.info.license) == (
        relative.info.labels,
        relative.info.license,
    )
    assert target.info.accuracy is None


def test_a_narrower_network_drops_the_channels_that_matter_least():
    relative = as_if_trained(mobilenet(2.0))
    for unit in outline(relative).units:
        unit.norm.weight.data[::2] = unit.norm.bias.data[::2] = 0
    assert error(inherit(relative, mobilenet()), relative) < 1e-3


def test_refitting_makes_up_for_most_of_what_a_narrower_network_lost():
    relative, target = as_if_trained(mobilenet()), mobilenet(0.75).eval()
    taken = copy_weights(relative, target)
    before = error(target, relative)
    refit(target, relative, taken, pictures(128, seed=3).split(16))
    assert error(target, relative) < 0.5 * before


def test_a_resnext_takes_all_of_a_resnet_but_its_branches():
    relative = as_if_trained(timm.create_model("resnet14t", stem_type="", num_classes=5))
    target = inherit(relative, timm.create_model("resnet14t", stem_type="", cardinality=4))
    for block in outline(relative).blocks:
        block.module.bn3.weight.data.zero_()
        block.module.bn3.bias.data.zero_()
    assert error(target, relative) < 1e-3


@pytest.mark.parametrize(
    ("name", "variant"),
    [("mobilenetv2_050", "prom-mobilenetv2-0.75"), ("regnetx_004_tv", "prom-regnetx-400mf")],
)
def test_timms_members_of_the_families_pass_on_their_function(name, variant):
    relative = as_if_trained(timm.create_model(name, num_classes=5))
    assert error(inherit(relative, variant), relative, pictures(64)) < 0.05  # ReLU6 clips a few


def test_a_network_of_the_same_class_with_a_curved_activation_is_no_member():
    assert outline(timm.create_model("mobilenetv2_050", act_layer="silu")) is None


@pytest.mark.parametrize("relative", [regnet, TinyNet])
def test_strangers_cannot_inherit(relative):
    with pytest.raises(PROMError, match=r"cannot inherit.*Distillation"):
        inherit(relative(), "prom-mobilenetv2-0.75")


def test_a_network_with_layers_of_its_own_is_no_member_of_a_family():
    network = resnet()
    assert outline(network)
    network.layer1[0].attention = nn.Linear(256, 256)
    assert outline(network) is None


@given(st.integers(1, 8), st.integers(0, 20), st.integers(0, 99))
def test_duplicated_channels_keep_a_layers_output(inputs, more, seed):
    torch.manual_seed(seed)
    weight, x = torch.randn(4, inputs, 1, 1), torch.randn(inputs)
    for digits in (False, True):
        channels = map_channels(torch.rand(inputs), inputs + more, (1, 1), digits)
        wider = channels.columns(weight, 1, digits).flatten(1)
        expected = weight.flatten(1) @ x
        assert torch.allclose(wider @ (x[channels.source] * channels.gain), expected, atol=1e-4)


def test_a_second_digit_rounds_far_better_than_a_plain_repeat():
    weight, errors = torch.randn(64, 64, 1, 1), {}
    for digits in (False, True):
        channels = map_channels(torch.ones(64), 128, (1, 1), digits)
        wider = channels.columns(weight, 1, digits)
        scale = lloyd_scale(wider)
        rounded = ((wider / scale).round().clamp(-1, 1) * scale).flatten(1) * channels.gain
        summed = torch.zeros(64, 64).index_add(1, channels.source, rounded)
        errors[digits] = (summed - weight.flatten(1)).square().mean()
    assert errors[True] < 0.4 * errors[False]


@pytest.mark.parametrize("make", [regnet, resnet])
def test_equalizing_keeps_the_function_and_revives_small_columns(make):
    network = as_if_trained(make())
    (_, norm), (last, _) = outline(network).blocks[-1].branch[-2:]
    norm.weight.data[::2] *= 7  # loud channels, which small weights read
    norm.bias.data[::2] *= 7
    last.weight.data[:, ::2] /= 7
    before = copy.deepcopy(network)
    assert ternary(last.weight)[0][:, ::2].abs().mean() < 0.25
    equalize(outline(network))
    assert error(network, before) < 1e-3
    assert ternary(last.weight)[0][:, ::2].abs().mean() > 0.6


def test_equalizing_makes_no_channel_louder_than_the_loudest():
    network = as_if_trained(resnet())
    (_, norm), (last, _) = outline(network).blocks[-1].branch[-2:]
    last.weight.data[:, 0] *= 7
    loudest = (norm.bias + 4 * norm.weight.abs()).max()
    equalize(outline(network))
    assert (norm.bias + 4 * norm.weight.abs()).max() <= 1.001 * loudest
