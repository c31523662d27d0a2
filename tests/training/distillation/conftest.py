import pytest

from lightning_prom.training.distillation import run


@pytest.fixture(autouse=True)
def trained_student(monkeypatch):
    """These tests are about training, whose faults a fall-back to the warm start would hide."""
    monkeypatch.setattr(run, "better_than_trained", lambda *_: None)
