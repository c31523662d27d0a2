"""By default a run keeps the teacher's classes, and ends no worse than it could have begun."""

import copy
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom import PROMError, Scheme, convert, distill, inherit, warm_start
from lightning_prom.conversion.inspection import float_layers
from lightning_prom.training.distillation import run
from lightning_prom.training.distillation.photos import Folders
from tests.relatives import as_if_trained, mobilenet, pictures, regnet, taught
from tests.support import TinyNet, write_photos
from tests.training.distillation.support import PREPROCESSING, described, loader, miss

DEFAULTS = {"accelerator": "cpu", "enable_progress_bar": False}


@pytest.fixture(autouse=True)
def trained_student():
    """Here nothing is patched."""


@pytest.fixture(scope="module")
def teacher():
    torch.manual_seed(0)
    return taught(regnet())


@pytest.fixture(scope="module")
def warm(teacher):
    return warm_start(copy.deepcopy(teacher), loader(), progress=False)


class Stream(IterableDataset):
    def __init__(self, images):
        self.images = images

    def __iter__(self):
        while True:
            yield from self.images


@pytest.mark.parametrize("source", [lambda images: images, Stream], ids=["list", "endless"])
@pytest.mark.parametrize("kind", ["copy", "fresh", "ternary"])
def test_a_loader_that_lacks_classes_is_refused(teacher, warm, source, kind):
    student = {"copy": None, "fresh": TinyNet(5), "ternary": warm}[kind]
    images = pictures(600, size=16)
    answers = teacher(images).argmax(1)
    # One stray photo does not keep a class.
    images = torch.cat([images[answers < 2], images[answers == 2][:1]])
    with pytest.raises(PROMError, match=r"3 of the teacher's 5 classes \(2, 3, 4\).*only_covered"):
        distill(teacher, DataLoader(source(images), 16), student, steps=1, **DEFAULTS)


def colour_teacher():
    """Its classes a, b and c are the colours of `write_photos`, and it never answers d or e."""
    layers = nn.Conv2d(3, 3, 1, bias=False), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 5)
    network = nn.Sequential(*layers).requires_grad_(False)
    network[0].weight.copy_(torch.eye(3).view(3, 3, 1, 1))
    network[3].weight.copy_(torch.eye(5, 3).flip(1) * 4)
    network[3].bias.zero_()
    return described(network.eval())


@pytest.mark.parametrize("folders", ["abc", "xyz", "ayz"], ids=["labelled", "unlabelled", "both"])
def test_folders_need_photos_of_every_class_unless_only_theirs_matter(folders):
    teacher, photos = colour_teacher(), write_photos(Path("photos"), 14, folders)
    with pytest.raises(PROMError, match=r"2 of the teacher's 5 classes \(d, e\)"):
        distill(teacher, photos, steps=1, **DEFAULTS)
    distill(teacher, photos, steps=1, only_covered_classes=True, **DEFAULTS)
    write_photos(photos, 6, "de", seed=1)
    assert distill(teacher, photos, steps=1, **DEFAULTS).info.labels == list("abcde")


def lacking_the_first_of(classes):
    teacher, images = nn.Sequential(nn.Flatten(), nn.Linear(classes, classes)), torch.eye(classes)
    teacher[1].load_state_dict({"weight": 9 * images, "bias": torch.zeros(classes)})
    return teacher, DataLoader(
        images[1:].repeat(1200 // classes, 1).view(-1, 3, 2, classes // 6), 16
    )


def test_one_missing_class_of_thirty_is_refused():
    with pytest.raises(PROMError, match=r"1 of the teacher's 30 classes \(0\)"):
        distill(*lacking_the_first_of(30), steps=1, **DEFAULTS)


@pytest.mark.filterwarnings("ignore:Nothing became ternary")
def test_a_few_classes_that_a_large_teacher_never_answers_are_named(capsys):
    distill(*lacking_the_first_of(210), steps=1, **DEFAULTS)
    assert "Few photos or none show 0, which" in capsys.readouterr().out


@pytest.mark.parametrize("options", [{"steps": 2}, {"steps": 8, "lr_factor": 100}])
@pytest.mark.parametrize("kind", ["copy", "deeper", "float", "converted", "ternary"])
def test_a_poor_run_ends_no_worse_than_the_warm_start(teacher, warm, kind, options, capsys):
    own = copy.deepcopy(teacher)
    student = {"copy": None, "deeper": regnet(depths=(1, 3)), "ternary": warm}.get(kind, own)
    student = convert(own) if kind == "converted" else student
    result = distill(teacher, loader(), student, **options, **DEFAULTS)
    assert miss(result, teacher) < 1.15 * miss(warm, teacher)
    assert not float_layers(result)
    if "lr_factor" in options:
        assert "has not improved on" in capsys.readouterr().out


@pytest.mark.parametrize("on_cpu", [True, False], ids=["CPU", "as on a GPU"])
def test_a_poor_run_of_a_wider_student_ends_no_worse_either(teacher, on_cpu, monkeypatch):
    monkeypatch.setattr(run, "_is_on_cpu", lambda _: on_cpu)
    warm = warm_start(inherit(teacher, regnet((32, 64))), loader(), progress=False)
    result = distill(teacher, loader(), regnet((32, 64)), steps=8, lr_factor=100, **DEFAULTS)
    assert miss(result, teacher) < 1.15 * miss(warm, teacher)


def test_a_ternary_student_that_cannot_be_annealed_keeps_what_it_knows(teacher):
    student = warm_start(copy.deepcopy(teacher), loader(), Scheme(per_channel=False))
    result = distill(teacher, loader(), student, steps=8, lr_factor=100, **DEFAULTS)
    assert miss(result, teacher) < 1.15 * miss(student, teacher)


def test_a_run_that_has_learned_returns_its_trained_student(teacher, capsys):
    early, late = (distill(teacher, loader(), mobilenet(), steps=n, **DEFAULTS) for n in (1, 80))
    assert miss(late, teacher) < 0.8 * miss(early, teacher)
    assert "has not improved" not in capsys.readouterr().out.rpartition("starts from")[2]


def test_renamed_and_copied_photos_stay_set_aside():
    def split():
        photos = Folders(["photos"], PREPROCESSING)
        sides = photos.set_aside(), photos.whole(16, range(len(photos)), 0)
        return [sorted(float(x.sum()) for images, _ in side for x in images) for side in sides]

    paths = sorted(write_photos(Path("photos"), 20).glob("*/*"))
    aside, rest = split()
    for number, path in enumerate(paths):
        shutil.copy(path, f"photos/copy of {number}.png")
        path.rename(f"photos/renamed {number}.png")
    assert len(aside) > 5
    assert split() == [aside, sorted(rest * 2)]


def test_copies_of_one_photo_are_too_few():
    first, *others = write_photos(Path("photos"), 14).glob("*/*")
    for path in others:
        shutil.copy(first, path)
    with pytest.raises(PROMError, match="only 1 different photos"):
        distill(described(as_if_trained(regnet())), "photos", steps=1, **DEFAULTS)
