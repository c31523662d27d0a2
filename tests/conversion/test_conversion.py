import copy

import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

from lightning_prom import (
    ImageClassifier,
    PROMCallback,
    PROMError,
    PROMWarning,
    Scheme,
    convert,
    estimate_cost,
    save_packed,
)
from lightning_prom.conversion import scheme_of
from lightning_prom.conversion.inspection import is_trained
from tests.support import TinyNet, UserModule, loader, python, rules, same_state, trained, trainer


def prelus(model):
    return [module for module in model.modules() if isinstance(module, nn.PReLU)]


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (None, ["int8", "ternary", "int8", "ternary", "int8"]),
        (Scheme(ternary_grouped=True), ["int8", "ternary", "ternary", "ternary", "int8"]),
        (Scheme(per_channel=False), ["int8", "ternary-per-tensor"] * 2 + ["int8"]),
        (Scheme(ternary_linear=["classifier"]), ["int8", "ternary", "int8", "ternary", "ternary"]),
        (Scheme(exclude=["classifier.*", "features.[02]"]), ["ternary", "int8", "ternary"]),
        (Scheme(prelu=False), ["int8", "ternary", "int8", "ternary", "int8"]),
    ],
)
def test_each_layer_gets_the_rule_of_its_scheme(scheme, expected):
    model = convert(TinyNet(), scheme)
    assert list(rules(model).values()) == expected
    assert repr(convert(TinyNet(), scheme_of(model))) == repr(model)


def test_conversion_is_in_place_and_keeps_parameters_keys_modes_and_hooks():
    model = TinyNet().double().eval()
    model.features[3].train()
    parameters, keys, calls = set(model.parameters()), set(model.state_dict()), []
    model.features[0].register_forward_hook(lambda *_: calls.append(1))
    assert convert(model) is model
    assert parameters < set(model.parameters())
    assert keys < set(model.state_dict())
    assert [name for name, module in model.named_modules() if module.training] == ["features.3"]
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float64}
    model(torch.randn(2, 3, 8, 8).double())
    assert calls == [1]


def test_converting_again_changes_nothing_but_new_layers():
    scheme = Scheme(prelu=False, exclude=["features.0"])
    model = convert(TinyNet(), scheme)
    before = copy.deepcopy(model)
    assert same_state(convert(convert(model), scheme), before)
    model.classifier[1] = nn.Linear(12, 7)
    assert rules(convert(model)) == rules(before)
    assert not prelus(model)


def test_relus_that_a_network_has_kept_change_only_if_asked_and_then_act_as_before():
    model = convert(TinyNet(), Scheme(prelu=False))
    assert not prelus(convert(model, Scheme()))
    assert [p.weight.item() for p in prelus(convert(model, Scheme(prelu=True)))] == [0] * 3


def test_another_scheme_is_refused_for_a_converted_model():
    with pytest.raises(PROMError, match=r"features\.6.* another Scheme"):
        convert(convert(TinyNet()), Scheme(ternary_grouped=True))


def test_prelu_follows_the_family_unless_forced():
    assert [prelu.weight.item() for prelu in prelus(convert(TinyNet()))] == [0.25] * 3
    assert [prelu.weight.item() for prelu in prelus(convert(trained(TinyNet())))] == [0] * 3
    assert not prelus(convert(torchvision.models.resnet18()))
    forced = convert(torchvision.models.resnet18(), Scheme(prelu=True))
    assert len(prelus(forced)) == 9


def test_float_weights_load_into_a_converted_model_but_not_the_reverse():
    original, converted = TinyNet(), convert(TinyNet())
    converted.load_state_dict(original.state_dict())
    assert torch.equal(converted.features[3].weight, original.features[3].weight)
    without_slopes = convert(TinyNet(), Scheme(prelu=False))
    with pytest.raises(RuntimeError, match="prom_rule"):
        original.load_state_dict(without_slopes.state_dict())
    with pytest.raises(PROMError, match="ternary-per-tensor in the state dict"):
        converted.load_state_dict(convert(TinyNet(), Scheme(per_channel=False)).state_dict())


def test_a_converted_model_is_unpickled_by_another_process():
    model, images = convert(TinyNet()).eval(), torch.randn(2, 3, 8, 8)
    torch.save((model, images), "model.pt")
    python("""
import torch
model, images = torch.load("model.pt", weights_only=False)
torch.save(model(images), "logits.pt")
""")
    torch.testing.assert_close(torch.load("logits.pt"), model(images))


class Doubled(nn.Conv2d):
    def forward(self, input):
        return 2 * super().forward(input)


class Pointwise(nn.Conv2d):
    def __init__(self, channels):
        super().__init__(channels, channels, 1)


class Unusual(nn.Module):
    def __init__(self):
        super().__init__()
        self.plain, self.own = Pointwise(4), Doubled(4, 4, 1)
        self.normed = nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 4, 1))
        self.borrowed = nn.Linear(4, 4)
        self.attention = nn.MultiheadAttention(4, 2)

    def forward(self, images):
        images = images.to(self.plain.weight.dtype)
        tokens = self.normed(self.own(self.plain(images))).flatten(2).transpose(1, 2)
        tokens = F.linear(tokens, self.borrowed.weight)
        return self.attention(tokens, tokens, tokens)[0]


def test_layers_with_behaviour_of_their_own_stay_float_and_are_named():
    with pytest.warns(PROMWarning, match="'own'.*'normed'.*'borrowed'.*'attention.out_proj'"):
        model = convert(Unusual())
    assert rules(model) == {"plain": "ternary"}
    report = estimate_cost(model, (4, 3, 3))
    formats = {layer.name: layer.format for layer in report.layers}
    assert formats == {"plain": "ternary"} | dict.fromkeys(
        ["own", "normed", "borrowed", "attention"], "float16"
    )
    assert report.uncounted == ()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: convert(TinyNet(), Scheme(exclude=["clasifier"])), "Did you mean 'classifier'"),
        (lambda: convert(TinyNet(), Scheme(exclude=["*"])), "nothing to convert"),
        (lambda: convert(nn.Sequential(nn.ReLU())), "nothing to convert"),
        (lambda: convert(TinyNet(), Scheme(ternary_linear=["features"])), "no Linear"),
        (lambda: convert(TinyNet(), {"prelu": False}), "must be a lightning_prom.Scheme"),
        (lambda: Scheme(exclude="fc"), r"write exclude=\['fc'\]"),
        (lambda: Scheme(prelu="no"), "True or False"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(PROMError, match=message):
        action()


def test_a_conversion_without_ternary_layers_warns():
    with pytest.warns(PROMWarning, match="ternary_linear"):
        convert(nn.Sequential(nn.Conv2d(3, 4, 3), nn.Linear(4, 4)))


class Borrower(nn.Module):
    """`use(self, x)` stands between two ordinary layers."""

    def __init__(self, use):
        super().__init__()
        self.first, self.pw, self.last = (nn.Conv2d(3, 3, 1) for _ in range(3))
        self.use = use

    def forward(self, images):
        return self.last(self.use(self, self.first(images)))


BORROWING = {
    "through a name": lambda net, x: F.conv2d(x, (layer := net.pw).weight, layer.bias),
    "through parameters": lambda net, x: F.conv2d(x, weight=next(net.pw.parameters())),
    "as well as calling it": lambda net, x: F.conv2d(net.pw(x), net.pw.weight.transpose(0, 1)),
    "only in training": lambda net, x: F.conv2d(x, net.pw.weight) if net.training else net.pw(x),
    "after a look at values": lambda net, x: F.conv2d(x * x.max().item(), net.pw.weight),
    "at one size only": lambda net, x: F.conv2d(x.view(len(x), 3, 28, 28), net.pw.weight),
}


@pytest.mark.parametrize("use", BORROWING.values(), ids=BORROWING)
@pytest.mark.parametrize("holder", [lambda net: net, lambda net: nn.ModuleDict({"net": net})])
def test_a_layer_whose_weight_is_used_outside_it_stays_float(use, holder):
    network = Borrower(use)
    with pytest.warns(PROMWarning, match="pw' .Borrower reads its weight directly"):
        convert(holder(network))
    assert list(rules(network)) == ["first", "last"]


@pytest.mark.parametrize("use", [F.conv2d, lambda x, weight: x * weight])
def test_such_a_use_is_seen_when_the_input_is_no_tensor(use):
    class Keyed(Borrower):
        def forward(self, batch, options):
            x = self.first(batch["images"].to(self.first.weight))
            return self.last(use(x, self.pw.weight) if options.mix else x)

    with pytest.warns(PROMWarning, match="'pw' .Keyed reads"):
        assert list(rules(convert(Keyed(None)))) == ["first", "last"]


def test_a_weight_that_only_lends_its_dtype_or_shape_is_converted():
    def use(net, x):
        weight = net.pw.weight
        return net.pw.forward(x.to(weight).type_as(weight) + weight.new_ones(weight.shape[0], 1, 1))

    assert list(rules(convert(Borrower(use)))) == ["first", "pw", "last"]


def test_a_use_that_conversion_could_not_see_is_priced_as_float_and_is_not_packed():
    network = Borrower(lambda net, x: net.pw(x))
    convert(network).use = BORROWING["through a name"]
    formats = [layer.format for layer in estimate_cost(network).layers]
    assert formats == ["ternary", "float16", "int8"]
    with pytest.raises(PROMError, match=r"exclude=\['pw'\]"):
        save_packed(network, "model.safetensors")


def test_a_use_that_conversion_could_not_see_stops_a_fit_at_its_first_batch():
    def use(net, x):
        return F.conv2d(x, net.pw.weight) if isinstance(x, torch.Tensor) else x

    network = nn.Sequential(Borrower(use), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    for module in (UserModule(network), ImageClassifier(copy.deepcopy(network))):
        with pytest.raises(PROMError, match=r"exclude=\['0.pw'\]"):
            trainer(PROMCallback()).fit(module, loader())
        assert module.global_step <= 1


def test_a_loop_on_the_shape_does_not_hold_up_conversion():
    def use(net, x):
        while x.ndim < 4:
            x = x[None]
        return net.pw(x)

    assert list(rules(convert(Borrower(use)))) == ["first", "pw", "last"]


def test_a_transformer_layer_stays_float_since_its_fused_path_reads_the_weights():
    network = nn.Sequential(nn.Conv2d(3, 8, 1), nn.TransformerEncoderLayer(8, 2, 8))
    with pytest.warns(PROMWarning, match="out_proj.*linear1.*linear2"):
        assert rules(convert(network)) == {"0": "ternary"}


@pytest.mark.parametrize(
    "norm",
    [
        torchvision.ops.FrozenBatchNorm2d,
        timm.layers.BatchNormAct2d,
        timm.layers.LayerNorm2d,
        lambda channels: nn.GroupNorm(2, channels),
    ],
)
def test_any_kind_of_norm_shows_that_a_network_is_trained(norm):
    network = nn.Sequential(nn.Conv2d(3, 4, 1), norm(4), nn.ReLU())
    assert is_trained(network) is False
    for _ in range(20):
        network.train()(torch.randn(4, 3, 2, 2))
    assert is_trained(network) is False
    next(network[1].parameters(), getattr(network[1], "running_var", None)).data.uniform_(0.5, 2)
    assert is_trained(network) is True
    assert {prelu.weight.item() for prelu in prelus(convert(network))} == {0}


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(
    "initialize",
    [
        nn.init.kaiming_normal_,
        nn.init.kaiming_uniform_,
        lambda weight: nn.init.kaiming_normal_(weight, mode="fan_out"),
        nn.init.xavier_normal_,
        nn.init.orthogonal_,
    ],
)
def test_a_network_without_norms_is_fresh_under_any_usual_initialization(initialize, bias):
    layers = nn.Conv2d(3, 32, 3, bias=bias), nn.Conv2d(32, 64, 1, bias=bias)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 3, bias=bias)
    network = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), *head)
    for layer in (*layers, head[-1]):
        initialize(layer.weight)
    assert {prelu.weight.item() for prelu in prelus(convert(copy.deepcopy(network)))} == {0.25}
    optimizer, images = torch.optim.Adam(network.parameters(), 0.02), torch.randn(48, 3, 4, 4)
    for _ in range(40):
        F.cross_entropy(network(images), torch.arange(48) % 3).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert {prelu.weight.item() for prelu in prelus(convert(network))} == {0}


def test_norms_whose_gains_start_at_random_are_fresh():
    network = TinyNet()
    nn.init.normal_(network.features[1].weight, 1, 0.02)
    assert not is_trained(network)


def test_slopes_in_a_frozen_backbone_are_frozen_too():
    model = TinyNet()
    model.features[:6].requires_grad_(False)
    convert(model)
    slopes = [model.features[index].weight for index in (2, 5, 8)]
    assert [slope.requires_grad for slope in slopes] == [False, False, True]
