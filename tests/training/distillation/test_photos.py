import re
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from safetensors.torch import load_file
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom import PROMError, PROMWarning, distill
from lightning_prom.layers import quantized_layers
from lightning_prom.training.distillation.balance import Survey
from lightning_prom.training.distillation.lessons import Replay
from tests.relatives import as_if_trained, mobilenet, pictures, regnet, taught
from tests.support import TinyNet, write_photos
from tests.training.distillation.support import QUIET, Seen, described, loader, miss


def test_folders_in_any_layout_give_a_student_with_the_teachers_facts(capsys):
    write_photos(Path("one/deep/down"), 10)
    write_photos(Path("two"), 10, seed=1)
    Path("two/broken.jpg").write_bytes(b"no picture")
    teacher = described(as_if_trained(regnet()))
    with pytest.warns(PROMWarning, match="broken.jpg"):
        student = distill(teacher, ["one", Path("two")], steps=8, **QUIET)
    info = student.info
    assert (info.labels, info.license, info.accuracy) == (list("abcde"), "mit", None)
    assert (info.data, info.input_size) == ("one, two", (3, 16, 16))
    assert not student.training
    assert len(re.findall(r"agrees with the teacher on .* of 12 ", capsys.readouterr().out)) == 4


def test_runs_add_to_one_survey_which_follows_its_photos():
    teacher, options = described(as_if_trained(regnet())), {"survey": "seen", "steps": 1, **QUIET}
    write_photos(Path("photos"), 20)
    counts = []
    for folder in ("photos", "moved"):
        Path("photos").rename(folder)
        assert distill(teacher, folder, **options).info.teacher == "owner/teacher"
        counts.append(int(load_file("seen")["shares"].any(1).sum()))
    assert counts == [16, 32]
    with pytest.raises(PROMError, match="survey of other photos"):
        distill(teacher, write_photos(Path("other"), 21), **options)
    Path("seen").write_text("my notes")
    with pytest.raises(PROMError, match="not a survey"):
        distill(teacher, "moved", **options)
    assert Path("seen").read_text() == "my notes"
    assert not hasattr(DataLoader.__init__, "__wrapped__")  # by Lightning, which broke predict


def test_without_balance_the_teacher_surveys_nothing(monkeypatch):
    monkeypatch.setattr(Survey, "look", lambda *_: pytest.fail("The teacher surveyed the photos."))
    teacher, options = described(as_if_trained(regnet())), {"balance": False, "steps": 1, **QUIET}
    assert distill(teacher, write_photos(Path("photos"), 20), **options).info.data == "photos"


def test_a_student_learns_from_reused_and_shrunken_crops():
    teacher, shapes = taught(regnet()), []

    class Peek(Callback):
        def on_train_start(self, trainer, module):
            module.network.register_forward_pre_hook(
                lambda part, inputs: shapes.append(inputs[0].shape) if part.training else None
            )

    options = {"reuse": 4, "smallest_size": 12, "callbacks": Peek(), **QUIET}
    images = DataLoader(pictures(200, size=16), 4)
    early, late = (distill(teacher, images, mobilenet(), steps=n, **options) for n in (1, 120))
    assert miss(late, teacher) < 0.8 * miss(early, teacher)
    assert (shapes[10], shapes[-1]) == ((16, 3, 12, 12), (16, 3, 16, 16))
    assert all(layer.rounds_input for _, layer in quantized_layers(early))


def test_replayed_crops_keep_their_own_targets_and_old_ones_go():
    replay, drawn = Replay(3, most_bytes=20 * 4), []
    for crops in torch.arange(100.0).view(-1, 2, 1):
        mixed, targets = replay.mixed_with([crops, -crops])
        assert torch.equal(mixed, -targets)
        assert mixed.min() >= crops.min() - 20
        drawn += mixed.flatten().tolist()
    assert len(drawn) == 2 + 4 + 48 * 6
    assert set(drawn) == set(range(100))


class Stream(IterableDataset):
    def __iter__(self):
        return iter(pictures(100, size=16))


@pytest.mark.parametrize("images", [loader(100), DataLoader(Stream(), 10)], ids=["list", "stream"])
def test_a_fifth_of_the_images_is_never_trained_on(images):
    distill(as_if_trained(TinyNet()), images, steps=30, callbacks=(seen := Seen()), **QUIET)
    assert len({round(total, 2) for total in seen.images}) == 80


def test_rare_classes_are_drawn_as_often_as_common_ones():
    classes = torch.tensor([0] * 600 + [1] * 300 + [2] * 100)
    batches = [(classes[indices], indices) for indices in torch.arange(1000).split(100)]
    survey = Survey.empty(1001, 3)
    survey.look(batches, lambda c: 20.0 * torch.eye(3)[c], lambda: False)
    weights = survey.weights()
    shares = classes.bincount(weights[:1000]) / weights.sum()
    assert shares.min() > 0.28
    assert weights[1000] == 0
