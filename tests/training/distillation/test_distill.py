import copy
from pathlib import Path

import pytest
import timm
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.utils.data import DataLoader

from lightning_prom import PROMError, Scheme, convert, distill, inherit
from lightning_prom.layers import QuantLayer
from lightning_prom.runtime.images import read_image
from lightning_prom.training.distillation.start import start
from tests.relatives import as_if_trained, mobilenet, pictures, regnet, resnet, taught
from tests.support import TinyNet, rules, same_state, write_photos
from tests.training.distillation.support import QUIET, described, loader, miss


@pytest.mark.parametrize(
    ("teacher", "student"),
    [
        (mobilenet, None),
        (regnet, lambda: regnet((24, 48))),
        (lambda: TinyNet(5), None),
        (regnet, lambda: regnet((8, 24), (2, 2))),
        (regnet, mobilenet),
        (lambda: TinyNet(5), lambda: regnet(classes=9)),
    ],
    ids=["itself", "wider", "of no family", "narrower", "unrelated", "with another head"],
)
def test_a_student_learns_and_its_teacher_is_unchanged(teacher, student):
    teacher, student = taught(teacher()), student and student()
    before = copy.deepcopy((teacher, student))
    early, late = (distill(teacher, loader(), student, steps=n, **QUIET) for n in (1, 120))
    assert miss(late, teacher) < 0.8 * miss(early, teacher)
    assert rules(late) == rules(convert(copy.deepcopy(student or teacher)))
    assert {type(m).__name__ for m in late.modules() if isinstance(m, QuantLayer)} == {
        "QuantConv2d",
        "QuantLinear",
    }
    assert same_state(teacher, before[0])
    assert repr(teacher) == repr(before[0])
    assert all(parameter.requires_grad for parameter in teacher.parameters())
    assert student is None or same_state(student, before[1])


def test_a_resnext_learns_block_by_block_from_a_resnet(capsys):
    teacher, student = as_if_trained(resnet()), resnet(groups=2, width=4)
    compared = []

    class Peek(Callback):
        def on_train_start(self, trainer, module):
            compared.extend((match.student, match.teacher) for match in module.matches)

    result = distill(
        teacher, DataLoader(pictures(64), 4), student, steps=3, callbacks=Peek(), **QUIET
    )
    assert compared == [(f"layer{n}.0",) * 2 for n in (1, 2, 3, 4)]
    assert "what fits of the teacher's weights" in capsys.readouterr().out
    stems = (network.conv1.weight.flatten() for network in (result, teacher))
    assert torch.cosine_similarity(*stems, dim=0) > 0.9
    assert all(block[0].bn3.weight.any() for block in (result.layer1, result.layer4))


def test_a_branch_that_starts_anew_has_the_mean_of_the_teachers():
    teacher = as_if_trained(resnet())
    student = start(teacher, resnet(groups=2), [pictures(32)]).student
    means = (network.layer2[0].bn3.bias for network in (student, teacher))
    assert torch.cosine_similarity(*means, dim=0) > 0.9


def test_a_trained_relative_goes_on_block_by_block_only_if_it_has_the_teachers_maps():
    teacher = as_if_trained(resnet())
    student = convert(inherit(teacher, resnet(width=8)))
    for network, expected in ((teacher, (True, 4)), (as_if_trained(resnet()), (False, 3))):
        begun = start(network, student, [pictures(32)])
        assert (begun.is_blockwise, len(begun.matches)) == expected


def test_the_learning_rate_factor_scales_the_first_step():
    teacher, student = taught(regnet()), convert(as_if_trained(mobilenet()))
    before = student.features[0][0].weight.detach()
    small, full = (
        distill(teacher, loader(), student, steps=1, lr_factor=factor, **QUIET).features[0][0]
        for factor in (0.25, 1)
    )
    moved = [(conv.weight.detach() - before).abs().median() for conv in (small, full)]
    assert float(moved[0] / moved[1]) == pytest.approx(0.25, rel=0.05)


def test_a_ternary_teacher_is_copied_and_a_trained_student_goes_on(capsys):
    teacher = described(taught(regnet()))
    first = distill(teacher, loader(), steps=60, **QUIET)
    assert miss(distill(first, loader(), regnet((24, 48)), steps=1, **QUIET), first) < 0.2
    again = distill(teacher, loader(), first, steps=1, **QUIET)
    assert "its own weights" in capsys.readouterr().out
    assert miss(again, first) < 0.5 * miss(convert(regnet()).eval(), first)


def test_a_later_run_recovers_the_last_adapter_from_the_students_head():
    teacher, images = described(taught(regnet())), pictures(32, size=16)
    first = distill(teacher, loader(), mobilenet(), steps=120, **QUIET)
    begun = start(teacher, first, [images])
    adapter = begun.matches[-1]
    with torch.no_grad():
        pooled = first.features(images).mean((2, 3))
        difference = begun.head(adapter(pooled)) - first(images)
        assert difference.std(0).max() < 0.05 * first(images).std(0).mean()


def test_a_students_own_scheme_is_kept():
    teacher, scheme = as_if_trained(regnet()), Scheme(per_channel=False, exclude=["fc"])
    student = convert(regnet(), scheme)
    assert rules(distill(teacher, loader(), student, steps=2, **QUIET)) == rules(student)


def test_a_timm_teacher_lends_its_labels_and_preprocessing():
    teacher = timm.create_model("test_resnet.r160_in1k")
    teacher.pretrained_cfg |= {"input_size": (3, 32, 32), "crop_pct": 0.8, "license": "mit"}
    student = distill(as_if_trained(teacher), write_photos(Path("photos"), 14), steps=1, **QUIET)
    assert (student.info.labels[1], student.info.license) == ("goldfish", "mit")
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(teacher))
    picture = read_image("photos/red/0.png")
    assert torch.allclose(student.info.transform()(picture), transform(picture), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"images": "."}, "no photos in"),
        ({"images": "missing"}, "no folder missing"),
        ({"images": loader(39)}, "only 39 photos"),
        ({"images": [torch.zeros(1)]}, "a folder, a list of folders or a DataLoader"),
        ({"minutes": 1}, "minutes or steps"),
        ({"steps": 0}, "steps must be"),
        ({"max_epochs": 3}, "minutes or steps, not max_epochs"),
        ({"reuse": 0}, "reuse must be"),
        ({"lr_factor": 0}, "lr_factor must be"),
        ({"survey": "file"}, "DataLoader is not surveyed"),
        ({"survey": "file", "balance": False}, "serves only to balance"),
        ({"image_size": 64}, "DataLoader sets"),
        ({"student": "prom-mobilenetv2-1.6"}, "Did you mean"),
        ({"student": nn.Conv2d(1, 3, 1)}, "student cannot run on images"),
        ({"teacher": nn.Conv2d(3, 3, 1)}, "needs classifiers"),
    ],
)
def test_bad_input(arguments, message):
    usual = {"teacher": as_if_trained(TinyNet()), "images": loader(), "steps": 1}
    with pytest.raises(PROMError, match=message):
        distill(**usual | arguments | QUIET)
