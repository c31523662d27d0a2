import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision

from lightning_prom import Scheme, convert, load_packed, save_packed, warm_start
from lightning_prom.layers import quantized_layers
from lightning_prom.models.architectures import BUILDERS, build, identify, silence_residual_branches
from tests.support import SMALLEST, rules


def take_a_step(model):
    before = [parameter.detach().clone() for parameter in model.parameters()]
    F.cross_entropy(model.train()(torch.randn(2, 3, 33, 33)), torch.tensor([0, 1])).backward()
    torch.optim.SGD(model.parameters(), lr=1e-4).step()
    assert all(p.grad is not None and p.isfinite().all() for p in model.parameters())
    assert not all(map(torch.equal, before, model.parameters()))


@pytest.mark.parametrize("name", BUILDERS)
def test_every_variant_takes_a_training_step(name):
    model = convert(build(name, 5))
    take_a_step(model)
    assert identify(model) == name


def test_a_fresh_mobilenet_has_the_share_of_zeros_that_the_paper_derives():
    layers = [m for _, m in quantized_layers(convert(build(SMALLEST))) if m.rule.is_ternary]
    codes = torch.cat([layer.quantized_weight()[0].flatten() for layer in layers])
    shares = [(codes == value).float().mean().item() for value in (-1, 0, 1)]
    assert shares == pytest.approx([0.345, 0.31, 0.345], abs=0.005)


def test_an_altered_variant_is_not_taken_for_the_original():
    model = convert(torchvision.models.mobilenet_v2(num_classes=3))
    assert identify(model) == "prom-mobilenetv2-1.0"
    model.features[0][0].stride = (1, 1)
    assert identify(model, "prom-mobilenetv2-1.0") is None


@pytest.mark.parametrize(
    ("name", "blocks"), [(SMALLEST, 10), ("prom-regnetx-400mf", 22), ("prom-resnext50-32x4d", 16)]
)
def test_one_norm_of_each_residual_block_is_silenced(name, blocks):
    model = build(name, 2)
    silence_residual_branches(model)
    norms = [m for m in model.modules() if isinstance(m, torch.nn.BatchNorm2d)]
    assert sum(not norm.weight.any() for norm in norms) == blocks


@pytest.mark.filterwarnings("ignore::lightning_prom.PROMWarning")
@pytest.mark.parametrize(
    "name",
    ["resnet18", "mobilenet_v3_small", "efficientnet_b0", "shufflenet_v2_x0_5", "convnext_tiny"],
)
def test_other_networks_convert_train_pack_and_reload(name):
    make = timm.create_model if name == "resnet18" else torchvision.models.get_model
    scheme = Scheme(ternary_linear=["*.block.[35]"] if name == "convnext_tiny" else [])
    model = make(name, num_classes=3)
    if name == "convnext_tiny":  # too large to fit codes to in a quick test
        convert(model, scheme)
    else:
        warm_start(model, [torch.randn(8, 3, 33, 33)], progress=False)
    assert "ternary" in rules(model).values()
    take_a_step(model)
    again = load_packed(save_packed(model, "model.safetensors"), model=make(name, num_classes=3))
    images = torch.randn(2, 3, 33, 33)
    expected = model.eval()(images)
    assert (again(images) - expected).norm() <= 0.05 * expected.norm()


def test_a_setting_that_no_repr_shows_tells_networks_apart():
    model = build(SMALLEST, 3)
    model.features[3].use_res_connect = False
    assert identify(model) is None


def compile_a_part(model):
    model.blocks = torch.compile(model.blocks)
    return model


@pytest.mark.parametrize(
    "wrap",
    [lambda model: model, torch.compile, compile_a_part, timm.layers.convert_sync_batchnorm],
)
def test_a_timm_network_made_in_python_loads_by_name(wrap):
    model = timm.create_model("test_efficientnet", num_classes=3, drop_rate=0.3, drop_path_rate=0.1)
    images = torch.randn(2, 3, 33, 33)
    expected = convert(model).eval()(images)
    loaded = load_packed(save_packed(wrap(model), "model.safetensors"))
    assert loaded.info.architecture == "timm/test_efficientnet"
    assert (loaded(images) - expected).norm() <= 0.05 * expected.norm()


def test_a_variant_with_synchronized_norms_keeps_its_name():
    model = torch.nn.SyncBatchNorm.convert_sync_batchnorm(convert(build(SMALLEST, 3)))
    assert identify(model) == SMALLEST
