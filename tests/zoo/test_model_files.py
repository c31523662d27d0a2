import os
from pathlib import Path

import pytest
import torch

from lightning_prom import PROMError, convert, save_packed
from tests.support import TinyNet
from zoo.filenames import BEST, LAST, MANIFEST_FILE, WEIGHTS_FILE
from zoo.manifest import Manifest
from zoo.model_files import locate


def test_a_folder_without_a_manifest_stands_for_its_newest_weights_by_their_content(
    tmp_path,
):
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
    Manifest("distill").save(tmp_path)
    assert locate(tmp_path)[0].name == WEIGHTS_FILE


def test_a_distillation_without_a_student_is_called_unfinished(tmp_path):
    Manifest("distill").save(tmp_path)
    Path(LAST).touch()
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


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"version": 2}', "newer release"), ('{"version": 1}', "damaged"), ('{"vers', "damaged")],
)
def test_a_manifest_that_cannot_be_read_is_named(tmp_path, text, message):
    Path(MANIFEST_FILE).write_text(text)
    with pytest.raises(PROMError, match=f"{MANIFEST_FILE} is .*{message}"):
        locate(tmp_path)
