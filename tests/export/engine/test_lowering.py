"""Whatever a network holds, the engine computes what PyTorch does, and says who runs what."""

import operator

import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from torch import nn
from torch.nn.utils import prune

from lightning_prom import Scheme
from lightning_prom.conversion import apply_scheme
from lightning_prom.export.engine import Engine
from lightning_prom.export.lowering.fusion import Fuser
from lightning_prom.export.lowering.tracing import trace
from tests.export.engine.support import (
    CONVOLUTION_OPTIONS,
    KERNELS,
    assert_agrees,
    drift,
    images,
    ready,
    variant_case,
)


def check(model, in_pytorch=(), size=(6, 9, 11)):
    batch = images(5, *size)
    for kernels in KERNELS:
        engine = Engine(model, kernels=kernels)
        assert engine.in_pytorch == in_pytorch
        assert_agrees(engine(batch), model(batch))


class Wired(nn.Module):
    """Three convolutions, connected by a function."""

    def __init__(self, wiring):
        super().__init__()
        self.a, self.b = nn.Conv2d(6, 8, 1), nn.Conv2d(8, 8, 3, padding=1, groups=8)
        self.c, self.wiring = nn.Conv2d(8, 8, 1), wiring

    def forward(self, x, doubled=None):
        y = self.wiring(self, self.a(x))
        return y if doubled is None else 2 * y


@pytest.mark.parametrize(
    "name", ["prom-mobilenetv2-0.75", "prom-regnetx-400mf", "prom-resnext50-32x4d"]
)
def test_each_family_runs_wholly_in_c_within_twice_the_drift_of_float64(name):
    model, batch, logits, float64_drift = variant_case(name)
    engine = Engine(model)
    assert engine.in_pytorch == ()
    assert drift(engine(batch), logits) <= 2 * float64_drift


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("options", CONVOLUTION_OPTIONS, ids=str)
def test_convolution_options_are_kept(options):
    check(ready(nn.Conv2d(6, 12, **options)))


@pytest.mark.parametrize(
    "scheme", [Scheme(), Scheme(prelu=False), Scheme(per_channel=False, ternary_grouped=True)]
)
def test_every_scheme_runs_in_c(scheme):
    block = torchvision.models.mobilenetv2.InvertedResidual(6, 6, stride=1, expand_ratio=3)
    check(ready(nn.Sequential(nn.Conv2d(6, 6, 1), block), scheme))


def test_timms_joint_norm_and_activation_runs_in_c():
    blocks = [timm.layers.ConvNormAct(6, 6, size, groups=size) for size in (3, 1)]
    check(ready(nn.Sequential(*blocks)))


@pytest.mark.parametrize("norm", [nn.SyncBatchNorm, torchvision.ops.FrozenBatchNorm2d])
def test_other_batch_norms_are_fused(norm):
    model = ready(nn.Sequential(nn.Conv2d(6, 12, 1), norm(12), nn.ReLU()))
    for tensor in model[1].state_dict().values():
        tensor.copy_(torch.rand(tensor.shape) + 0.5)
    check(model)
    assert [op.norm for op in Fuser(trace(model)).ops.values()] == ["1"]


def test_a_layer_takes_in_its_norm_its_residual_and_its_activation():
    block = torchvision.models.resnet.BasicBlock(6, 6)
    model = ready(nn.Sequential(nn.Conv2d(6, 6, 1), block), Scheme(prelu=False))
    found = [(op.norm, op.other, op.slope) for op in Fuser(trace(model)).ops.values()]
    assert found == [(None, None, 1), ("1.bn1", None, 0), ("1.bn2", 1, 0)]


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("groups", [1, 6])
@pytest.mark.parametrize(
    ("size", "stride", "dilation"), [(3, 2, 1), (5, 2, 1), (1, 2, 1), (2, 3, 1), ((4, 3), 1, 2)]
)
def test_tensorflows_padding_follows_each_images_size(size, stride, dilation, groups, kernels):
    model = ready(timm.layers.Conv2dSame(6, 6, size, stride, dilation=dilation, groups=groups))
    engine = Engine(model, kernels=kernels)
    assert engine.in_pytorch == ()
    for sides in ((8, 9), (9, 8), (1, 2), (7, 12)):
        batch = images(5, 6, *sides)
        assert_agrees(engine(batch), model(batch))


def test_a_network_ported_from_tensorflow_runs_wholly_in_c():
    assert Engine(ready(timm.create_model("tf_efficientnet_lite0"))).in_pytorch == ()


def per_channel_prelu():
    module = nn.PReLU(12)
    module.weight.data = torch.linspace(-2, 2, 12)
    return module


@pytest.mark.parametrize(
    ("follower", "is_in_c"),
    [
        (nn.ReLU6(), True),
        (nn.LeakyReLU(-0.3), True),
        (nn.PReLU(init=1.5), True),
        (per_channel_prelu(), True),
        (nn.BatchNorm2d(12, eps=0.1, affine=False), True),
        (nn.MaxPool2d((2, 3), padding=(1, 0)), True),
        (nn.AdaptiveAvgPool2d((1, 1)), True),
        (nn.Identity(), True),
        (nn.SiLU(), True),
        (nn.Mish(), True),
        (nn.Softsign(), False),
        (nn.BatchNorm2d(12, track_running_stats=False), False),
        (nn.MaxPool2d(2, ceil_mode=True), True),
        (nn.MaxPool2d(2, dilation=2), False),
        (nn.AdaptiveAvgPool2d(2), True),
        (nn.AdaptiveMaxPool2d(2), False),
        (nn.AvgPool2d(2, divisor_override=3), False),
        (nn.Flatten(), False),
    ],
    ids=str,
)
def test_a_module_after_a_convolution_runs_in_c_or_is_named(follower, is_in_c):
    model = ready(nn.Sequential(nn.Conv2d(6, 12, 1), follower), Scheme(prelu=False))
    check(model, () if is_in_c else ("1",))


WIRINGS = {
    "residual": (lambda m, x: F.relu(m.c(m.b(x)) + x), ()),
    "residual of a depthwise layer's own input": (lambda m, x: torch.add(x, m.b(x)).relu(), ()),
    "two residuals of one value": (lambda m, x: m.c(m.b(x) + x) + x, ()),
    "shared layer": (lambda m, x: m.c(F.relu6(m.c(x))), ()),
    "unused result": (lambda m, x: (m.b(x), m.c(x))[1], ()),
    "residual across PyTorch": (lambda m, x: m.c(m.b(x).sin()) + x, ("sin",)),
    "residual from an earlier program": (
        lambda m, x: (x.sin(), m.b(x) + x)[1],
        ("sin",),
    ),
    "broadcast": (lambda m, x: m.c(F.adaptive_avg_pool2d(x, 1)) + x, ()),
    "broadcast of a value from PyTorch": (
        lambda m, x: m.c(x.amin((2, 3), keepdim=True)) + x,
        ("amin",),
    ),
    "scaled sum": (lambda m, x: torch.add(x, m.b(x), alpha=3), ("add",)),
    "constant": (lambda m, x: m.b(x) + 1, ()),
    "doubling": (lambda m, x: x + x, ()),
    "value read before and after its activation": (
        lambda m, x: torch.cat([m.b(F.relu(x)), x], 1),
        (),
    ),
    "change in place": (lambda m, x: (m.b(x), x.clamp_(min=0))[0] + m.c(x), ()),
    "change in place in PyTorch": (lambda m, x: (m.b(x), x.sin_())[0] + m.c(x), ("sin_",)),
    "change in place of a slice": (
        lambda m, x: (x[:, :3].relu_(), m.c(x))[1],
        ("getitem", "relu_"),
    ),
    "change in place under a slice": (
        lambda m, x: torch.cat([x[:, :3], x.relu_()], 1),
        ("getitem", "relu_", "cat"),
    ),
    "channels last across PyTorch": (
        lambda m, x: m.c(x.permute(0, 2, 3, 1).softmax(-1).cumsum(1).permute(0, 3, 1, 2)),
        ("cumsum", "permute_1"),
    ),
    "slice that PyTorch reads too": (
        lambda m, x: (half := x.chunk(2, 1)[1]).tanh() + half.sin(),
        ("chunk", "getitem", "sin", "add"),
    ),
    "+= on a value with two names": (lambda m, x: (operator.iadd(x, m.b(x)), x)[1], ("Wired",)),
    "control flow": (lambda m, x: m.b(x) if x.shape[2] > 4 else m.c(x), ("Wired",)),
}


@pytest.mark.parametrize(("wiring", "in_pytorch"), WIRINGS.values(), ids=list(WIRINGS))
def test_any_wiring_keeps_its_meaning(wiring, in_pytorch):
    check(ready(Wired(wiring)), in_pytorch)


def test_structured_outputs_are_kept():
    model, batch = ready(Wired(lambda m, x: {"early": x, "late": [m.b(x)]})), images(5, 6, 4, 4)
    actual, expected = Engine(model)(batch), model(batch)
    assert_agrees(actual["early"], expected["early"])
    assert_agrees(actual["late"][0], expected["late"][0])


@pytest.mark.parametrize("flattened", [nn.Identity(), nn.Flatten(2), nn.Flatten()], ids=str)
def test_a_linear_layer_takes_any_rank_with_one_scale_per_image(flattened):
    features = flattened(torch.zeros(1, 6, 9, 11)).shape[-1]
    model = ready(nn.Sequential(flattened, nn.Linear(features, 5)))
    check(model, () if isinstance(flattened, nn.Identity) else ("0",))


def test_an_excluded_layer_stays_float():
    model = nn.Sequential(nn.Conv2d(6, 8, 3), nn.Conv2d(8, 4, 1))
    check(ready(model, Scheme(exclude=["0"])))


def test_a_subclass_keeps_its_forward():
    class Flipped(nn.Conv2d):
        def forward(self, x):
            return super().forward(x).flip(1)

    check(ready(nn.Sequential(Flipped(6, 8, 3), nn.Conv2d(8, 4, 1))), ("conv2d", "flip"))


def test_a_layer_whose_weight_is_read_directly_keeps_it():
    model = Wired(lambda m, x: m.c(x) * m.c.weight.mean())
    apply_scheme(model.eval(), None, stored=True)  # as an early file may have it
    check(model)


def test_hooks_still_run():
    model = ready(nn.Sequential(nn.Conv2d(6, 8, 1), nn.ReLU(), nn.Conv2d(8, 4, 1)))
    model[0].register_forward_hook(lambda module, inputs, output: output - 1)
    check(model, ("1",))
    model.register_forward_pre_hook(lambda module, inputs: -inputs[0])
    check(model, ("Sequential", "1"))


def test_a_pruned_layer_runs_with_its_mask():
    model = ready(nn.Sequential(nn.Conv2d(6, 8, 1))).requires_grad_()
    prune.l1_unstructured(model[0], "weight", amount=0.5)
    check(model)


def test_a_layer_whose_sums_could_overflow_is_left_to_pytorch():
    model = ready(nn.Sequential(nn.Conv2d(140_000, 1, 1, bias=False)))
    assert Engine(model).in_pytorch == ("0",)
