"""Runs that go on from the weights of a finished ternary network."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import zoo
from lightning_prom import distill, inherit
from lightning_prom.ptq.families import outline
from tests.relatives import mobilenet, pictures, regnet, taught
from tests.training.distillation.support import QUIET, loader, miss, start


@pytest.fixture(scope="module")
def pair():
    torch.manual_seed(0)
    teacher = taught(regnet())
    return teacher, distill(teacher, loader(), steps=60, **QUIET)


def test_a_bundled_set_still_knows_what_it_knew(capsys):
    teacher, student = zoo.load("prom-mobilenetv2-1.0"), zoo.load("prom-mobilenetv2-0.75")
    images = pictures(48, size=64)
    result = distill(teacher, DataLoader(images, 8), student, steps=4, **QUIET)
    assert "its own weights" in capsys.readouterr().out
    with torch.no_grad():
        before, after = (network(images).flatten() for network in (student, result))
    assert torch.cosine_similarity(before, after, dim=0) > 0.9


@pytest.mark.parametrize("is_related", [True, False])
def test_a_student_starts_with_its_own_outputs_though_no_class_has_a_name(pair, is_related):
    teacher, student = pair
    if not is_related:
        student = distill(teacher, loader(), mobilenet(), steps=40, **QUIET)
    again = distill(teacher, loader(), student, steps=1, lr_factor=1e-6, **QUIET)
    assert miss(again, student) < 0.03


def test_a_student_with_other_classes_takes_the_teachers_last_layer(pair):
    student, other = pair[1], taught(regnet(classes=7))
    assert miss(distill(other, loader(), student, steps=20, **QUIET), other) < 0.6


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_larger_student_uses_its_added_blocks_and_resumes(pair):
    teacher, student = pair
    larger = inherit(student, regnet((32, 64), (1, 3)))
    saver = ModelCheckpoint("run", "last", every_n_train_steps=29, enable_version_counter=False)
    options = {"steps": 30, "callbacks": saver, **QUIET}
    whole = distill(teacher, loader(), larger, **options)
    assert miss(whole, teacher) < 1.1 * miss(student, teacher)
    before, after = (outline(network).blocks[-1].branch[-1] for network in (larger, whole))
    assert not before.norm.weight.any()
    assert after.norm.weight.abs().median() > 1e-3
    resumed = distill(teacher, loader(), larger, ckpt_path="run/last.ckpt", **options)
    assert miss(resumed, whole) < 0.05


def test_a_ternary_teacher_is_known_by_the_maps_that_it_really_makes(pair):
    teacher = pair[1]
    matches = start(teacher, inherit(teacher, regnet()), [pictures(32)]).matches
    assert [m.student for m in matches] == [m.teacher for m in matches]
    assert len(matches) == 3
    assert not any(list(match.parameters()) for match in matches)
