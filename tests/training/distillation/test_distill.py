import copy
from pathlib import Path

import pytest
import timm
import torch
from lightning.pytorch import Callback
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from lightning_prom import PROMError, Scheme, convert, distill, inherit
from lightning_prom.layers import QuantLayer
from lightning_prom.ptq.families import outline
from lightning_prom.ptq.folding import fold
from lightning_prom.runtime.images import read_image
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet, resnet, taught
from tests.support import TinyNet, rules, same_state, write_photos
from tests.training.distillation.support import PREPROCESSING, QUIET, described, loader, miss, start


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


def test_a_ternary_teacher_is_copied():
    teacher = described(taught(regnet()))
    first = distill(teacher, loader(), steps=60, **QUIET)
    assert miss(distill(first, loader(), regnet((24, 48)), steps=1, **QUIET), first) < 0.2


def test_a_later_run_recovers_the_last_adapter_from_the_students_head():
    teacher, images = described(taught(regnet())), pictures(32, size=16)
    first = distill(teacher, loader(), mobilenet(), steps=120, **QUIET)
    begun = start(teacher, first, [images])
    adapter = begun.matches[-1]
    with torch.no_grad():
        pooled = first.features(images).mean((2, 3))
        difference = begun.head.layer(adapter(pooled)) - first(images)
        assert difference.std(0).max() < 0.05 * first(images).std(0).mean()


def test_a_wider_student_starts_from_the_function_of_a_teacher_whose_relu6_clips():
    teacher = as_if_trained(mobilenet())
    for block in outline(teacher).blocks:
        for _, norm in block.branch[:-1]:
            norm.weight.data[::3] *= 25
    torch.optim.swa_utils.update_bn([pictures(64)], teacher)
    begun = start(teacher.eval(), mobilenet(1.5), [pictures(64)])
    assert error(fold(begun.student, [pictures(64)])[0], teacher) < 0.02
    assert not any(isinstance(part, nn.PReLU) for part in begun.student.modules())


def test_a_students_own_scheme_is_kept():
    teacher, scheme = as_if_trained(regnet()), Scheme(per_channel=False, exclude=["fc"])
    student = convert(regnet(), scheme)
    assert rules(distill(teacher, loader(), student, steps=2, **QUIET)) == rules(student)


def test_the_student_records_only_a_preprocessing_that_made_its_images():
    teacher, photos = described(as_if_trained(regnet())), write_photos(Path("photos"), 14)
    own, other = (ImageFolder(photos, t) for t in (PREPROCESSING.transform(), ToTensor()))
    kept, dropped = (distill(teacher, DataLoader(d, 8), steps=1, **QUIET) for d in (own, other))
    assert kept.info.preprocessing == PREPROCESSING
    assert kept.info.activation == "softmax"
    assert (dropped.info.preprocessing, dropped.info.input_size) == (None, (3, 40, 48))
    given = {"image_size": 24, "mean": (0, 0, 0), "std": (1, 1, 1)}
    student = distill(as_if_trained(regnet()), photos, steps=1, preprocessing=given, **QUIET)
    assert student.info.transform()(Image.new("RGB", (9, 9), "white")).eq(1).all()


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
        ({"images": loader(39)}, "only 39 different photos"),
        ({"images": [torch.zeros(1)]}, "a folder, a list of folders or a DataLoader"),
        ({"minutes": 1}, "minutes or steps"),
        ({"teacher": TinyNet(), "images": "."}, "does not record how to prepare a photo"),
        ({"steps": 0}, "steps must be"),
        ({"max_epochs": 3}, "minutes or steps, not max_epochs"),
        ({"reuse": 0}, "reuse must be"),
        ({"lr_factor": 0}, "lr_factor must be"),
        ({"ckpt_path": "missing.ckpt"}, "no checkpoint missing.ckpt"),
        ({"image_size": 64}, "DataLoader sets"),
        ({"student": "prom-mobilenetv2-1.6"}, "Did you mean"),
        ({"student": nn.Conv2d(1, 3, 1)}, "student cannot run on images"),
        ({"teacher": nn.Conv2d(3, 3, 1)}, "needs classifiers"),
    ],
)
def test_bad_input(arguments, message):
    usual = {"teacher": described(as_if_trained(TinyNet(5))), "images": loader(), "steps": 1}
    with pytest.raises(PROMError, match=message):
        distill(**usual | arguments | QUIET)
