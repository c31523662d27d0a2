import os
from pathlib import Path

import pytest
import torch

from lightning_prom import PROMError, convert, save_packed
from tests.support import TinyNet
from zoo.model_files import BEST, DISTILL_SETTINGS, LAST, WEIGHTS_FILE, locate


def test_a_runs_folder_stands_for_its_newest_weights_whatever_the_files_times(tmp_path):
    model = convert(TinyNet())

    def train(*checkpoints):
        torch.nn.init.normal_(model.classifier[1].bias)
        for name in checkpoints:
            torch.save({"state_dict": model.state_dict()}, name)

    train(BEST, LAST)
    save_packed(model, WEIGHTS_FILE)
    assert locate(tmp_path)[0].name == WEIGHTS_FILE
    train(LAST)  # the best epoch is still the exported one
    assert locate(tmp_path)[0].name == WEIGHTS_FILE
    train(BEST, LAST)
    os.utime(BEST, (0, 0))  # as a copy of the folder may leave it
    assert locate(tmp_path)[0].name == BEST
    Path(DISTILL_SETTINGS).touch()
    assert locate(tmp_path)[0].name == WEIGHTS_FILE


def test_a_distillation_without_a_student_is_called_unfinished(tmp_path):
    for name in (DISTILL_SETTINGS, LAST):
        Path(name).touch()
    for source in (tmp_path, LAST):
        with pytest.raises(PROMError, match=r"unfinished.*prom distill --resume"):
            locate(source)
    Path(WEIGHTS_FILE).touch()
    with pytest.raises(PROMError, match=f"student is {WEIGHTS_FILE}"):
        locate(LAST)


@pytest.mark.parametrize("path", ["runs/typo", "models/typo", "absent/acme.PTH"])
def test_a_mistyped_path_is_not_sent_to_the_hub(hub, path):
    Path("models").mkdir()
    with pytest.raises(PROMError, match=f"There is no file .*{path}"):
        locate(path)
    assert not hub.requests


def test_a_revision_marks_a_repo_whose_owner_is_also_a_folder(hub):
    Path("someone").mkdir()
    with pytest.raises(PROMError, match="no such repo"):
        locate("someone/model@main")
    assert hub.requests
