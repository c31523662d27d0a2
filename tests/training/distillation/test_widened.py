import itertools

import pytest
import timm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.utils.data import DataLoader

from lightning_prom import convert, distill, inherit
from lightning_prom.layers import quantized_layers
from lightning_prom.ptq.channels import channels_of
from lightning_prom.ptq.families import outline
from lightning_prom.ptq.inheritance import set_nearest_codes
from lightning_prom.ptq.solvers import admm, lloyd_scale
from lightning_prom.ptq.widening import widen
from lightning_prom.training.distillation import run
from lightning_prom.training.distillation.initializers import same_family
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet
from tests.training.distillation.support import QUIET, initializer, loader


def errors_at_the_best_scale(codes, weight, inputs):
    """By plain least squares on the outputs, as a share of their size."""
    ours, wanted = codes @ inputs.T, weight @ inputs.T
    scale = (ours * wanted).sum(-1, keepdim=True) / ours.square().sum(-1, keepdim=True)
    return (scale * ours - wanted).square().sum(-1) / wanted.square().sum(-1)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(3, 6))
def test_codes_are_nearer_to_the_best_of_all_than_to_plain_rounding(seed, rank):
    random = torch.Generator().manual_seed(seed)
    inputs = torch.randn(50, rank, generator=random) @ torch.randn(rank, 6, generator=random)
    inputs += 0.1 * torch.randn(50, 6, generator=random)
    weight = torch.randn(24, 6, generator=random)
    every = torch.tensor([c for c in itertools.product((-1.0, 0.0, 1.0), repeat=6) if any(c)])
    least = errors_at_the_best_scale(every[:, None], weight, inputs).amin(0)
    codes = admm(weight, inputs.T @ inputs)
    assert set(codes.unique().tolist()) <= {-1, 0, 1}
    plain = (weight / lloyd_scale(weight)).round().clamp(-1, 1)
    ours, rounding = (errors_at_the_best_scale(c, weight, inputs).mean() for c in (codes, plain))
    assert ours - least.mean() < 0.5 * (rounding - least.mean())


def test_widening_keeps_the_function():
    relative, target = as_if_trained(mobilenet()), outline(mobilenet(1.5))
    widened = inherit(relative, mobilenet())
    widen(outline(widened), target)
    assert len(channels_of(outline(widened))[(2,)]) == len(channels_of(target)[(2,)]) == 48
    assert error(widened, relative) < 1e-3


def pooling_resnet(width):
    """Its shortcuts pool before their convolutions."""
    sizes = {"layers": (1, 1, 1, 1), "channels": (width,) * 4}
    return timm.models.ResNet(timm.models.resnet.Bottleneck, **sizes, num_classes=5, avg_down=True)


@pytest.mark.parametrize(
    ("teacher", "student"),
    [
        (mobilenet, lambda: mobilenet(1.5)),
        (regnet, lambda: regnet((32, 64), (2, 3))),
        (lambda: pooling_resnet(4), lambda: pooling_resnet(8)),
    ],
    ids=["MobileNetV2", "deeper RegNet", "pooling shortcuts"],
)
@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_much_wider_student_is_nearer_its_teacher_than_rounding_leaves_it(teacher, student):
    teacher, student = as_if_trained(teacher()), student()
    rounded = convert(inherit(teacher, student))
    set_nearest_codes(rounded)
    images = DataLoader(pictures(64), 16)
    solved = distill(teacher, images, student, steps=1, lr_factor=1e-6, **QUIET)
    assert error(solved, teacher) < 0.65 * error(rounded, teacher)


@pytest.mark.parametrize(
    ("student", "is_solved"),
    [((16, 40), False), ((32, 64), True), ((8, 128), False)],
    ids=["a little wider", "much wider", "narrower in one stage"],
)
def test_only_a_student_with_room_is_solved_for(student, is_solved):
    chosen = initializer(as_if_trained(regnet()), regnet(student))
    assert (chosen == "from_widened_teacher") == is_solved


@pytest.fixture(params=[False, True], ids=["CPU", "as on a GPU"])
def as_on_a_gpu(request, monkeypatch):
    monkeypatch.setattr(run, "_is_on_cpu", lambda _: not request.param)
    return request.param


def test_solved_codes_go_on_to_learn_only_on_a_gpu(as_on_a_gpu):
    teacher, seen = as_if_trained(regnet()), []

    def note(_, module, *__):
        ternary = [m.weight for _, m in quantized_layers(module.network) if m.rule.is_ternary]
        seen.append(ternary[-1].detach().clone())

    noting = LambdaCallback(on_train_batch_start=note)
    distill(teacher, loader(), regnet((32, 64)), steps=8, callbacks=noting, **QUIET)
    assert [set(w.unique().tolist()) for w in (seen[0], seen[-1])] == [{-1, 0, 1}] * 2
    assert torch.equal(seen[0], seen[2]) != as_on_a_gpu


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_resumed_run_keeps_its_solution_on_another_device(as_on_a_gpu, monkeypatch):
    teacher, student = as_if_trained(regnet()), regnet((32, 64))
    saver = ModelCheckpoint("run", "last", every_n_train_steps=2, enable_version_counter=False)
    options = {"steps": 3, "callbacks": saver, **QUIET}
    whole = distill(teacher, loader(), student, **options)
    monkeypatch.delattr(same_family, "solve_codes")
    monkeypatch.setattr(run, "_is_on_cpu", lambda _: as_on_a_gpu)
    resumed = distill(teacher, loader(), student, ckpt_path="run/last.ckpt", **options)
    for name, layer in quantized_layers(whole):
        if layer.rule.is_ternary:
            codes = resumed.get_submodule(name).quantized_weight()[0]
            assert torch.equal(codes, layer.quantized_weight()[0])
    assert error(resumed, whole, pictures(32, size=16)) < 0.1
