"""Signals, too little memory, and jobs whose processes do not match their devices."""

import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from matplotlib.cbook import get_sample_data

from lightning_prom import ImageClassifier, PROMError
from lightning_prom.training.launching import new_trainer
from tests.support import QUICK_FIT, SMALLEST


@pytest.fixture
def fit(prom, photos):
    command = ("fit", "--model", SMALLEST, "--float", "--data", photos, *QUICK_FIT)
    return lambda *options: prom(*command, "--out", "my run", *options)


def signal_in(monkeypatch, hook, number, step):
    """Sends it once, in that hook of the classifier."""

    def send(self, *_):
        if self.global_step == step and not sent:
            sent.append(number)
            signal.raise_signal(number)

    sent = []
    monkeypatch.setattr(ImageClassifier, hook, send)


def last():
    return torch.load("my run/last.ckpt", weights_only=True)


@pytest.mark.parametrize(
    ("number", "hook", "step", "saved"),
    [(signal.SIGTERM, "on_after_backward", 0, 1), (signal.SIGINT, "on_validation_start", 3, 3)],
)
def test_a_signal_leaves_a_checkpoint_that_resumes(
    prom, fit, monkeypatch, number, hook, step, saved
):
    handler = signal.getsignal(number)
    signal_in(monkeypatch, hook, number, step)
    status, _, errors = fit("--epochs", 2)
    assert (status, last()["global_step"]) == (128 + number, saved)
    assert errors.endswith("To go on: prom fit --resume 'my run'\n")
    assert signal.getsignal(number) is handler
    status, output, errors = prom("fit", "--resume", "my run")
    assert (status, errors, last()["global_step"]) == (0, "", 6)
    assert output.count("top-1") == (2 if saved < 3 else 1)  # no validation is lost or repeated


def test_a_signal_before_the_first_step_is_no_success(fit, monkeypatch):
    signal_in(monkeypatch, "on_validation_start", signal.SIGTERM, step=0)  # the sanity check
    status, _, errors = fit()
    assert (status, "before the first checkpoint" in errors) == (143, True)
    assert not Path("my run/last.ckpt").exists()


def test_a_disk_without_room_for_a_checkpoint_is_refused_before_training(fit, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=2e6))
    status, output, errors = fit()
    assert (status, output, "has 2 MB free" in errors) == (2, "", True)


@pytest.mark.parametrize("optimizer", ["adamw", "sgd"])
def test_a_run_starts_only_if_the_disk_can_hold_its_checkpoints(fit, monkeypatch, optimizer):
    """Those are the best, the last, and the new one that takes the place of either."""

    def with_room_for(checkpoints, *options):
        monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=checkpoints * size))
        return fit("--model.optimizer", optimizer, "--epochs", 2, *options)

    assert fit("--model.optimizer", optimizer, "--trainer.limit_train_batches", 1)[0] == 0
    size = Path("my run/last.ckpt").stat().st_size
    assert with_room_for(1.2, "--resume", "--trainer.limit_train_batches", 1)[0] == 0
    shutil.rmtree("my run")
    for checkpoints in (0.7, 2.9):
        status, output, errors = with_room_for(checkpoints)
        assert (status, "Epoch" in output, "Free some space" in errors) == (2, False, True)
    assert with_room_for(2.2, "--epochs", 1, "--trainer.limit_train_batches", 1)[0] == 0


def test_a_run_that_diverges_fails_and_keeps_its_earlier_checkpoint(fit, monkeypatch):
    def spoil(self):
        if self.current_epoch == 1:
            next(self.parameters()).grad.fill_(torch.nan)

    monkeypatch.setattr(ImageClassifier, "on_after_backward", spoil)
    status, _, errors = fit("--epochs", 2)
    assert (status, "diverged" in errors, "--lr" in errors) == (2, True, True)
    assert all(tensor.isfinite().all() for tensor in last()["state_dict"].values())


def test_a_run_without_a_step_is_no_success(fit):
    status, _, errors = fit("--epochs", 0)
    assert (status, "Nothing was trained" in errors) == (2, True)


@pytest.mark.parametrize("options", [(), ("--resume",)])
def test_a_run_resumes_in_the_folder_of_a_distillation_that_saved_nothing(prom, fit, options):
    Path("few").mkdir()
    shutil.copy(get_sample_data("grace_hopper.jpg", asfileobj=False), "few")
    assert prom("distill", "--teacher", SMALLEST, "--data", "few", "--out", "my run")[0] == 2
    assert fit("--trainer.max_steps", 1, *options)[0] == 0
    assert prom("info", "my run")[0] == 0
    assert prom("fit", "--resume", "my run", "--epochs", 2, "--trainer.max_steps", 2)[0] == 0
    assert last()["global_step"] == 2
    assert "Use prom fit --resume" in prom("distill", "--resume", "my run")[2]


def test_too_little_memory_gets_advice(fit, monkeypatch):
    monkeypatch.setattr(ImageClassifier, "forward", lambda *_: torch.empty(2**60, dtype=torch.int8))
    status, _, errors = fit()
    assert (status, "--batch-size" in errors, "--image-size" in errors) == (2, True, True)


def test_a_slurm_job_of_one_task_starts_a_process_for_each_device(monkeypatch):
    for name, value in {"NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    trainer = new_trainer(accelerator="cpu", devices=8, logger=False)
    assert trainer.world_size == 8
    assert not trainer.strategy.cluster_environment.creates_processes_externally
    with pytest.raises(PROMError, match="--nodes=2 --ntasks-per-node=8"):
        new_trainer(accelerator="cpu", devices=8, num_nodes=2, logger=False)
