"""The page on a user's own LightningModule, as written, with a small network and few photos."""

import re
import shutil
import sys
from pathlib import Path

import pytest
import timm
import torch
from lightning.pytorch.cli import LightningCLI

from lightning_prom.runtime import Model
from tests.support import CLASSES, ROOT, python, trained, write_photos

OFFLINE = """
import timm, torch
timm.models._builder.load_state_dict_from_hf = lambda *_, **__: torch.load("pretrained.pt")
"""
SCORE = """
images, labels = next(iter(module.val_dataloader()))
torch.save((module.net.eval()(images).detach(), labels), "reloaded.pt")
"""


@pytest.mark.filterwarnings(
    "ignore:LightningCLI's args parameter",
    "ignore::DeprecationWarning:lightning.pytorch.cli",  # it calls old parts of jsonargparse
    "ignore:(?s).*JsonargparseDeprecationWarning",
)
def test_each_step_keeps_the_accuracy_that_was_logged(monkeypatch, capsys):
    page = (ROOT / "docs/callback.md").read_text("utf-8").split("\n## ")[1]
    project, config, packing, running = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    Path("project.py").write_text(project)
    Path("config.yaml").write_text(config)
    write_photos(Path("photos/train"), 22)
    photos = sorted(write_photos(Path("photos/val"), 10, seed=1).glob("*/*"))
    state = trained(timm.create_model("test_efficientnet")).state_dict()
    torch.save(state, "pretrained.pt")
    monkeypatch.setattr("timm.models._builder.load_state_dict_from_hf", lambda *_, **__: state)
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "project", raising=False)

    small = ["--model.network=test_efficientnet", "--model.classes=3", "--model.size=32"]
    quiet = [
        "--trainer.logger=false",
        "--trainer.default_root_dir=logs",
        "--trainer.enable_progress_bar=false",
    ]
    arguments = ["fit", "--config=config.yaml", "--trainer.accelerator=cpu", *small, *quiet]
    cli = LightningCLI(__import__("project").Sorter, args=[*arguments, "--trainer.max_epochs=12"])
    logged = float(cli.trainer.checkpoint_callback.best_model_score)
    assert "warm start: fitting" in capsys.readouterr().out
    assert logged > 0.9

    python(OFFLINE + packing + SCORE)
    logits, labels = torch.load("reloaded.pt")
    assert (logits.argmax(1) == labels).float().mean() == pytest.approx(logged, abs=0.01)

    model = Model("sorter.safetensors")
    guesses = [model.predict(photo, top=1)[0] for photo in photos]
    right = [label == photo.parent.name for (label, _), photo in zip(guesses, photos, strict=True)]
    assert sum(right) / len(right) == pytest.approx(logged, abs=0.01)
    # A tie that rounds the other way moves a photo by a few points. The others agree exactly.
    gaps = (torch.tensor([share for _, share in guesses]) - logits.softmax(1).amax(1)).abs()
    assert gaps.quantile(0.75) < 1e-5
    assert gaps.max() < 0.1

    shutil.copy(photos[0], "photo.jpg")
    exec(running, {})
    assert CLASSES[0] in capsys.readouterr().out
