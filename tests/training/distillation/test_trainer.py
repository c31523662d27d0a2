import itertools
import shutil
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, TQDMProgressBar

from lightning_prom import PROMError, distill
from lightning_prom.training.distillation import schedule
from tests.relatives import as_if_trained, pictures, regnet, taught
from tests.support import ROOT, TinyNet, python, write_photos
from tests.training.distillation.support import QUIET, described, loader, miss


def test_minutes_bound_the_whole_run_by_the_clock(monkeypatch):
    class Clock(Callback):
        now = 0.0

        def __init__(self):
            self.rates = []

        def on_before_optimizer_step(self, trainer, module, optimizer):
            self.now += 3
            self.rates.append(optimizer.param_groups[-1]["lr"])

    clock = Clock()
    monkeypatch.setattr(schedule.time, "monotonic", lambda: clock.now)
    distill(as_if_trained(TinyNet()), loader(), minutes=2, callbacks=[clock], **QUIET)
    assert clock.now == 120
    assert clock.rates[-1] < 0.05 * max(clock.rates)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_loss_that_turns_nan_leaves_the_last_checkpoint_whole():
    class Poison(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index == 3:
                batch[0][0] = torch.nan

    teacher = as_if_trained(TinyNet())
    saver = ModelCheckpoint("run", "last", every_n_train_steps=1, enable_version_counter=False)
    with pytest.raises(PROMError, match="NaN at step 3"):
        distill(teacher, loader(), steps=6, callbacks=[Poison(), saver], **QUIET)
    again = {"steps": 6, "ckpt_path": "run/last.ckpt", "callbacks": saver, **QUIET}
    student = distill(teacher, loader(), **again)
    assert all(tensor.isfinite().all() for tensor in student.state_dict().values())
    with pytest.raises(PROMError, match="not from distilling this teacher"):
        distill(as_if_trained(regnet()), loader(), **again)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_resume_refuses_another_teacher_and_other_photos():
    teacher, photos = described(as_if_trained(regnet())), write_photos(Path("photos"), 14)
    saver = ModelCheckpoint("run", "last", every_n_train_steps=3, enable_version_counter=False)
    options = {"steps": 4, "callbacks": saver, **QUIET}
    distill(teacher, photos, **options)
    options["ckpt_path"] = "run/last.ckpt"
    with pytest.raises(PROMError, match="teacher has other weights"):
        distill(described(as_if_trained(regnet())), photos, **options)
    assert distill(teacher, photos.rename("moved"), **options).info.data == "moved"
    shutil.copy("moved/red/0.png", "moved/red/extra.png")
    with pytest.raises(PROMError, match=r"new: red/extra.png"):
        distill(teacher, "moved", **options)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_run_of_version_1_goes_on_from_its_weights(capsys):
    """The fixture is from step 3 of 4, and holds the teacher and the finished student's logits.

    Its optimizer starts anew, so a low rate keeps the last step from hiding where it began.
    """
    stored = torch.load(path := ROOT / "tests/fixtures/v1-distillation.ckpt")
    teacher = TinyNet(5).eval()
    teacher.load_state_dict(stored["teacher"])
    photos = write_photos(Path("photos"), 14)
    saver = ModelCheckpoint("run", "last", every_n_train_steps=4, enable_version_counter=False)
    options = {"lr_factor": 0.1, "callbacks": saver, **QUIET}
    student = distill(described(teacher), photos, steps=4, ckpt_path=path, **options)
    given, wanted = student(pictures(8, size=16)), stored["logits"]
    assert (given - wanted).norm() < 0.1 * (wanted - wanted.mean(0)).norm()
    assert sum(isinstance(part, torch.nn.PReLU) for part in student.modules()) == 3
    assert "of 8 photos that are set aside" in capsys.readouterr().out
    again = distill(teacher, photos, steps=5, ckpt_path="run/last.ckpt", **options)
    assert miss(again, student) < 0.05
    assert "of 8 photos that are set aside" in capsys.readouterr().out


def test_a_run_of_version_2_ends_as_it_would_have(capsys):
    """The fixture is from step 5 of 8, and holds the teacher and the finished student's logits."""
    stored = torch.load(path := ROOT / "tests/fixtures/5b97921/distillation.ckpt")
    teacher = regnet((8, 16), (1, 1)).eval()
    teacher.load_state_dict(stored["teacher"])
    photos = path.with_name("distillation-photos")  # whose bytes the run recorded
    student = distill(described(teacher), photos, steps=8, ckpt_path=path, **QUIET)
    given, wanted = student(pictures(8, size=16)), stored["logits"]
    assert (given - wanted).norm() < 0.1 * (wanted - wanted.mean(0)).norm()
    assert "of 6 photos that are set aside" in capsys.readouterr().out


def test_one_device_is_used_unless_more_are_asked_for(monkeypatch):
    monkeypatch.setattr(CPUAccelerator, "auto_device_count", staticmethod(lambda: 4))
    sizes = []
    peek = LambdaCallback(on_train_start=lambda trainer, _: sizes.append(trainer.world_size))
    distill(as_if_trained(TinyNet()), loader(), steps=1, callbacks=peek, **QUIET)
    assert sizes == [1]


def test_reports_pass_through_the_tqdm_progress_bar(capsys):
    distill(as_if_trained(TinyNet()), loader(), steps=1, callbacks=TQDMProgressBar())
    assert "agrees with the teacher" in capsys.readouterr().out


def test_mixed_precision():
    teacher = taught(TinyNet(5))
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1.0, **QUIET}
    assert miss(distill(teacher, loader(), steps=120, **options), teacher) < 0.15


def test_two_processes_see_different_photos_and_end_with_one_student():
    write_photos(Path("photos"), 16)
    python("""
import os, torch
from lightning_prom import distill
from tests.relatives import as_if_trained, pictures, regnet
from tests.training.distillation.support import QUIET, Seen, described

torch.manual_seed(0)
teacher, seen = described(as_if_trained(regnet())), Seen()
student = distill(teacher, "photos", steps=6, devices=2, strategy="ddp", callbacks=[seen], **QUIET)
torch.save((student.state_dict(), seen.images), f"{os.environ.get('LOCAL_RANK', 0)}.pt")
torch.distributed.barrier()
""")
    (one, images), (other, other_images) = torch.load("0.pt"), torch.load("1.pt")
    assert all(torch.equal(one[key], other[key]) for key in one)
    assert len(set(itertools.chain(images, other_images))) > 1.5 * len(images)
