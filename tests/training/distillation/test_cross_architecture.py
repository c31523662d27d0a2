import pytest
import timm
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torchvision.models import MobileNetV2

from lightning_prom import convert, distill
from lightning_prom.layers import PReLU, set_rounding
from lightning_prom.models.architectures import build
from lightning_prom.ptq.cross_architecture import can_move_blocks, move_blocks, straighten
from lightning_prom.ptq.families import outline
from lightning_prom.training.distillation.initializers import cross_architecture
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet, taught
from tests.training.distillation.support import QUIET, initializer, loader


def a_mobilenet(train=as_if_trained):
    """Like the real one, it has a block that is not residual in the middle of a map size."""
    stages = [[2, 8, 1, 2], [2, 8, 2, 2], [2, 16, 2, 1], [2, 16, 2, 2], [2, 24, 1, 1]]
    return train(MobileNetV2(5, 1.0, stages))


def a_regnet(depths=(1, 4, 3), widths=(16, 32, 48)):
    return regnet(widths, depths)


def unexplained(ours, theirs):
    """The share of one map's variance that no linear function of the other gives."""
    x, y = (m.movedim(1, -1).flatten(0, 2).double() for m in (ours, theirs))
    x, y = x - x.mean(0), y - y.mean(0)
    return float((y - x @ torch.linalg.pinv(x) @ y).square().sum() / y.square().sum())


@pytest.mark.parametrize("depths", [(1, 4, 3), (1, 7, 4)], ids=["as deep", "deeper"])
@torch.no_grad()
def test_a_regnet_with_room_computes_the_mobilenets_maps_up_to_its_last_block(depths):
    teacher, student = a_mobilenet(), convert(a_regnet(depths)).eval()
    set_rounding(student.modules(), weight=False, input=False)
    for part in student.modules():
        if isinstance(part, PReLU):
            part.weight.zero_()
    straighten(outline(student))
    mixing = torch.randn(16, 8, 1, 1)
    theirs, unseen = (teacher.features[:2](pictures(64, seed, size=48)) for seed in (0, 1))
    ours = nn.functional.conv2d(theirs, mixing)
    move_blocks(outline(teacher), outline(student), [ours], [theirs])

    middle = student.trunk_output[1](nn.functional.conv2d(unseen, mixing))
    assert unexplained(middle, teacher.features[2:6](unseen)) < 0.005
    late = nn.Sequential(*[*student.trunk_output[2]][:-1])(middle)
    assert unexplained(late, teacher.features[2:8](unseen)) < 0.02
    # The last block also stands for the tail, which its sum with its input can only approximate.
    logits = teacher.classifier(teacher.features[2:](unseen).movedim(1, -1)).movedim(-1, 1)
    assert unexplained(student.trunk_output[2](middle), logits) < 0.15


def test_the_zoos_regnets_and_timms_can_take_its_teachers_blocks():
    teacher = outline(timm.create_model("mobilenetv2_100"))
    students = [build(f"prom-regnetx-{size}", 5) for size in ("400mf", "800mf", "1.6gf")]
    students.append(timm.create_model("regnetx_002"))
    assert all(can_move_blocks(teacher, outline(student)) for student in students)


@pytest.mark.parametrize(
    ("teacher", "student", "takes_blocks"),
    [
        (a_mobilenet, lambda: a_regnet((1, 2, 2)), True),
        (a_mobilenet, lambda: a_regnet((1, 1, 3)), False),
        (a_mobilenet, lambda: as_if_trained(a_regnet()), False),
        (a_mobilenet, lambda: convert(a_regnet()), False),
        (lambda: convert(a_mobilenet()), a_regnet, False),
        (lambda: as_if_trained(mobilenet()), a_regnet, False),
    ],
    ids=["shallower", "too shallow", "trained", "converted", "ternary teacher", "other strides"],
)
def test_only_a_fresh_student_that_fits_takes_the_blocks(teacher, student, takes_blocks):
    assert (initializer(teacher(), student()) == "from_teachers_blocks") == takes_blocks


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_regnet_learns_its_teacher_and_resumes_without_the_preparation(monkeypatch):
    teacher, student = taught(a_mobilenet(taught)), a_regnet()
    saver = ModelCheckpoint("run", "last", every_n_train_steps=199, enable_version_counter=False)
    options = {"steps": 200, "callbacks": saver, **QUIET}
    whole = distill(teacher, loader(), student, **options)
    unseen = pictures(200, seed=9, size=16)
    assert error(whole, teacher, unseen) < 0.65  # the best guess that ignores the picture has 1
    monkeypatch.delattr(cross_architecture, "_pretrain")
    resumed = distill(teacher, loader(), student, ckpt_path="run/last.ckpt", **options)
    assert error(resumed, whole, unseen) < 0.1
