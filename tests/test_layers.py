import copy

import pytest
import torch
import torch.nn.functional as F
from timm.layers import Conv2dSame
from torch import fx, nn
from torchvision.models.feature_extraction import create_feature_extractor

from lightning_prom import PROMError, convert, estimate_cost, load_packed, save_packed
from lightning_prom.layers import PReLU
from tests.support import TinyNet, trained

pytestmark = pytest.mark.filterwarnings("ignore:Nothing became ternary")

LAYERS = {
    "pointwise": lambda: nn.Conv2d(4, 6, 1, stride=2),
    "same": lambda: nn.Conv2d(4, 6, (3, 5), padding="same", dilation=2),
    "reflect": lambda: nn.Conv2d(4, 6, 3, padding=1, padding_mode="reflect", groups=2),
    "depthwise": lambda: nn.Conv2d(4, 8, 3, 2, 1, groups=4, bias=False),
    "kernel larger than the input": lambda: nn.Conv2d(4, 4, 9, padding=(4, 3), groups=4),
    "TensorFlow's same": lambda: Conv2dSame(4, 4, (4, 3), 2, groups=4),
    "linear": lambda: nn.Linear(7, 5),
}


def dequantized(values, pointwise=False):
    rows = values.flatten(1).abs()
    scale = rows.mean(1) if pointwise else rows.amax(1) / 127
    scale = scale.view(-1, *[1] * (values.ndim - 1))
    return (values / scale).round().clamp(*((-1, 1) if pointwise else (-127, 127))) * scale


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_layer_equals_its_float_original_on_rounded_values(kind, training):
    original = LAYERS[kind]().double()
    layer = convert(copy.deepcopy(original)).train(training)
    original.weight.data = dequantized(original.weight.data, kind == "pointwise")
    images = torch.randn(3, 4, 7, 7, dtype=torch.float64, requires_grad=True)
    rounded_images = dequantized(images.detach()).requires_grad_()

    output, expected = layer(images), original(rounded_images)
    torch.testing.assert_close(output, expected)
    grads = torch.autograd.grad(output.square().sum(), [images, layer.weight])
    expected_grads = torch.autograd.grad(expected.square().sum(), [rounded_images, original.weight])
    torch.testing.assert_close(grads, expected_grads)


@pytest.mark.parametrize("kind", LAYERS)
def test_options_survive_a_packed_file(kind):
    layer, images = convert(LAYERS[kind]()).eval(), torch.randn(2, 4, 7, 7)
    again = load_packed(save_packed(layer, "layer.safetensors"), model=LAYERS[kind]())
    torch.testing.assert_close(again(images), layer(images))
    assert estimate_cost(again, (4, 7, 7)).layers[0].outputs == layer(images)[0].numel()


def test_eval_mode_convolves_whole_numbers(monkeypatch):
    seen = []
    conv2d = F.conv2d
    monkeypatch.setattr(F, "conv2d", lambda x, w, *rest: seen.extend([x, w]) or conv2d(x, w, *rest))
    convert(nn.Conv2d(4, 6, 1)).eval()(torch.randn(2, 4, 5, 5))
    assert all(torch.equal(tensor, tensor.round()) for tensor in seen)
    assert [tensor.abs().max() for tensor in seen] == [127, 1]


def test_an_image_does_not_depend_on_its_batch():
    model = convert(trained(TinyNet()))
    images = torch.randn(4, 3, 8, 8) * torch.tensor([1, 1000, 0, 1e-3]).view(4, 1, 1, 1)
    alone = torch.cat([model(image[None]) for image in images])
    torch.testing.assert_close(model(images), alone)
    stem = model.features[0]
    torch.testing.assert_close(stem(images[0]), stem(images)[0])  # without a batch axis


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [True, False])
def test_half_precision_and_black_images_stay_finite(dtype, autocast, training):
    model = nn.Sequential(nn.Conv2d(3, 3, 3, 2, groups=3), TinyNet())
    model = convert(model).train(training)
    images = torch.cat([torch.zeros(1, 3, 9, 9), 50 * torch.randn(2, 3, 9, 9)])
    if not autocast:
        model, images = model.to(dtype), images.to(dtype)
    with torch.autocast("cpu", dtype, enabled=autocast):
        logits = model(images)
    logits.float().sum().backward()
    assert logits.isfinite().all()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_prelu_has_the_stock_first_and_second_derivatives():
    values = torch.randn(2, 3, 4, 4, dtype=torch.float64, requires_grad=True)
    slope = torch.tensor([-0.3], dtype=torch.float64, requires_grad=True)

    def prelu(values, slope):
        return torch.func.functional_call(PReLU(), {"weight": slope}, values)

    torch.testing.assert_close(prelu(values, slope), F.prelu(values, slope))
    assert torch.autograd.gradcheck(prelu, (values, slope))
    assert torch.autograd.gradgradcheck(prelu, (values, slope))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("compile_first", [True, False])
def test_compiles_to_one_graph_that_matches_eager_mode(compile_first, training):
    torch.compiler.reset()
    network = TinyNet().train(training)
    network.classifier[0].p = 0.0
    eager, images = convert(copy.deepcopy(network)), torch.randn(4, 3, 8, 8)
    if compile_first:
        compiled = torch.compile(network, backend="aot_eager", fullgraph=True)
        compiled(images)  # a graph of the float network now exists, and must not be reused
        convert(compiled)
        network.load_state_dict(eager.state_dict())
    else:
        compiled = torch.compile(convert(network), backend="aot_eager", fullgraph=True)
    results = []
    for model in (eager, compiled):
        logits = model(images)
        results.append([logits, *torch.autograd.grad(logits.square().sum(), model.parameters())])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("training", [True, False])
def test_fx_traces_a_converted_network_with_the_float_networks_node_names(training):
    model, images = convert(TinyNet()), torch.randn(4, 3, 8, 8)
    model.classifier[0].p = 0.0
    traced = fx.symbolic_trace(model).train(training)
    extractor = create_feature_extractor(model, ["features.3", "features.5"]).train(training)
    model.train(training)
    torch.testing.assert_close(traced(images), model(images))
    expected = {f"features.{index}": model.features[: index + 1](images) for index in (3, 5)}
    torch.testing.assert_close(extractor(images), expected)


def test_tracing_refuses_to_double_a_layers_hooks():
    model = convert(TinyNet())
    model.features[3].register_forward_hook(lambda *args: 2 * args[2])
    with pytest.raises(PROMError, match=r"features\.3.*after tracing"):
        fx.symbolic_trace(model)


def test_autocast_does_not_round_the_integer_sums():
    layer, images = convert(nn.Conv2d(64, 8, 3)).eval(), torch.randn(2, 64, 5, 5)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = layer(images)
    assert torch.equal(mixed, layer(images))
