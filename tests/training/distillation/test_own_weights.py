"""Runs that go on from the weights of a finished ternary network."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import zoo
from lightning_prom import distill, inherit
from lightning_prom.ptq.families import outline
from tests.relatives import error, mobilenet, pictures, regnet, taught
from tests.training.distillation.support import QUIET, loader, miss, start


@pytest.fixture(scope="module")
def pair():
    torch.manual_seed(0)
    teacher = taught(regnet())
    return teacher, distill(teacher, loader(), steps=60, **QUIET)


def test_a_bundled_set_still_knows_what_it_knew(capsys):
    """Its teacher is its twin, so any change of its outputs is a loss."""
    teacher, student = (zoo.load("prom-mobilenetv2-0.75") for _ in range(2))
    images = pictures(48, size=64)
    result = distill(teacher, DataLoader(images, 8), student, steps=4, **QUIET)
    assert "its own weights" in capsys.readouterr().out
    assert error(result, student, images) < 0.2  # the best guess that ignores the picture has 1


@pytest.mark.parametrize("is_related", [True, False])
def test_a_student_starts_with_its_own_outputs_though_no_class_has_a_name(pair, is_related):
    teacher, student = pair
    if not is_related:
        student = distill(teacher, loader(), mobilenet(), steps=40, **QUIET)
    again = distill(teacher, loader(), student, steps=1, lr_factor=1e-6, **QUIET)
    assert miss(again, student) < 0.03


def test_a_student_with_other_classes_takes_the_teachers_last_layer(pair):
    student, other = pair[1], taught(regnet(classes=7))
    assert miss(distill(other, loader(), student, steps=20, **QUIET), other) < 0.35


def test_the_added_blocks_of_a_deeper_student_get_gradients(pair):
    teacher, student = pair
    deeper = inherit(student, regnet((32, 64), (1, 3)))
    assert not outline(deeper).blocks[-1].branch[-1].norm.weight.any()
    network = start(teacher, deeper, [pictures(32)]).network
    network(pictures(32)).square().mean().backward()
    _, inherited, added = (block.f.a[0].weight.grad.norm() for block in network.trunk_output[-1])
    assert added > 0.01 * inherited


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_larger_student_keeps_up_with_its_source_and_resumes(pair):
    teacher, student = pair
    larger = inherit(student, regnet((32, 64), (1, 3)))
    saver = ModelCheckpoint("run", "last", every_n_train_steps=29, enable_version_counter=False)
    options = {"steps": 30, "callbacks": saver, **QUIET}
    whole = distill(teacher, loader(), larger, **options)
    assert miss(whole, teacher) < 1.1 * miss(student, teacher)
    assert outline(whole).blocks[-1].branch[-1].norm.weight.abs().median() > 1e-3
    resumed = distill(teacher, loader(), larger, ckpt_path="run/last.ckpt", **options)
    assert miss(resumed, whole) < 0.05


def test_a_ternary_teacher_is_known_by_the_maps_that_it_really_makes(pair):
    teacher = pair[1]
    matches = start(teacher, inherit(teacher, regnet()), [pictures(32)]).matches
    assert [m.student for m in matches] == [m.teacher for m in matches]
    assert len(matches) == 3
    assert not any(list(match.parameters()) for match in matches)
