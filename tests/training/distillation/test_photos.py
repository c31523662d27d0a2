import re
import warnings
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom import PROMError, PROMWarning, distill
from lightning_prom.layers import quantized_layers
from lightning_prom.training.distillation.balance import Predictions
from lightning_prom.training.distillation.gpu_cache import GPUCache
from lightning_prom.training.distillation.photos import Folders
from lightning_prom.training.distillation.replay import ReplayBuffer
from tests.relatives import as_if_trained, mobilenet, pictures, regnet, taught
from tests.support import TinyNet, write_photos
from tests.training.distillation.support import PREPROCESSING, QUIET, Seen, described, loader, miss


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
    assert len(re.findall(r"agrees with the teacher on .* of \d+ ", capsys.readouterr().out)) == 4


def test_a_failed_run_leaves_no_patch_on_dataloaders():
    photos = write_photos(Path("photos"), 20)
    for path in photos.glob("[bg]*/*"):
        path.write_bytes(b"")
    with pytest.raises(PROMError, match="cannot be read"), warnings.catch_warnings():
        warnings.simplefilter("ignore", PROMWarning)
        distill(described(as_if_trained(regnet())), photos, steps=1, **QUIET)
    assert not hasattr(DataLoader.__init__, "__wrapped__")  # by Lightning, which broke predict


def test_the_teacher_looks_only_at_photos_without_a_label_and_only_for_balance(monkeypatch):
    looked = []
    monkeypatch.setattr(
        Predictions, "look", lambda _, batches, *__: looked.append([*batches.sampler])
    )
    teacher, photos = described(as_if_trained(regnet())), write_photos(Path("photos"), 20, "abx")
    distill(teacher, photos, steps=2, balance=False, **QUIET)
    assert not looked
    distill(teacher, photos, steps=2, **QUIET)
    labels = Folders([photos], PREPROCESSING, "abcde").labels
    assert looked == [(labels == -1).nonzero().flatten().tolist()]
    assert set(labels.tolist()) == {0, 1, -1}


def test_added_photos_never_set_aside_one_that_was_trained_on():
    def set_aside():
        return {
            float(x.sum()) for xs, _ in Folders(["photos"], PREPROCESSING).set_aside() for x in xs
        }

    write_photos(Path("photos/old"), 30)
    before = set_aside()
    write_photos(Path("photos/new"), 1, seed=1)
    Path("photos/old").rename("photos/renamed")
    assert len(before) > 5
    assert before <= set_aside()
    assert len(set_aside() - before) <= 3


def test_crops_on_the_device_cover_the_photo_and_keep_its_label():
    ramp = torch.linspace(0, 1, 32)
    photo = torch.stack([ramp.expand(32, 32), ramp[:, None].expand(32, 32), torch.zeros(32, 32)])
    photos = photo + torch.arange(3.0).view(3, 1, 1, 1) * torch.eye(3)[2].view(3, 1, 1)
    held = GPUCache([(photos, torch.arange(3))], torch.tensor([7, 8, 9, 10]), photo.device)
    crops, labels = next(held.crops(16, 400, torch.tensor([1.0, 3, 0, 9]), least_area=0.25))
    assert torch.equal(crops[:, 2].mean((1, 2)).round() + 7, labels.float())
    assert set(labels.tolist()) == {7, 8}
    assert (labels == 8).float().mean() == pytest.approx(0.75, abs=0.07)
    width, height = crops[:, 0, 0, -1] - crops[:, 0, 0, 0], crops[:, 1, -1, 0] - crops[:, 1, 0, 0]
    areas = (width * height).abs() * (16 / 15) ** 2
    assert (areas.min(), areas.max()) == pytest.approx((0.27, 1.03), abs=0.06)
    assert (width < 0).float().mean() == pytest.approx(0.5, abs=0.08)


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
    replay, drawn = ReplayBuffer(3, most_bytes=20 * 4), []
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
    predictions = Predictions.empty(1001, 3)
    predictions.look(batches, lambda c: 20.0 * torch.eye(3)[c], lambda: False)
    weights = predictions.weights()
    shares = classes.bincount(weights[:1000]) / weights.sum()
    assert shares.min() > 0.28
    assert weights[1000] == 0
