import pytest
import timm
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from timm.layers import Linear

from lightning_prom import distill
from lightning_prom.conversion import converting
from lightning_prom.layers import QuantLayer
from lightning_prom.training.distillation.matching import own_matches
from tests import relatives
from tests.ptq.test_equalization import uneven_network
from tests.relatives import as_if_trained, error, pictures
from tests.training.distillation.support import QUIET, loader


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_student_of_any_family_keeps_its_faint_channels_also_after_a_resume():
    teacher, images = uneven_network(), pictures(64, seed=9, size=16)
    saver = ModelCheckpoint("run", "last", every_n_train_steps=3, enable_version_counter=False)
    options = {"terms": 3, "steps": 4, "callbacks": saver, **QUIET}
    assert error(distill(teacher, loader(), **options), teacher, images) < 0.1
    resumed = distill(teacher, loader(), ckpt_path="run/last.ckpt", **options)
    assert error(resumed, teacher, images) < 0.1


def test_a_fresh_relative_starts_close_to_its_teacher():
    torch.manual_seed(0)
    teacher = relatives.taught(relatives.mobilenet())
    student = distill(teacher, loader(), relatives.mobilenet(), terms=3, steps=1, **QUIET)
    assert error(student, teacher, pictures(64, seed=9, size=16)) < 0.1


def test_a_copy_is_compared_after_each_block_of_its_three_coarsest_sizes():
    network = timm.create_model("mobilenetv3_small_050").eval()
    names = [match.student for match in own_matches(network, network, pictures(2, size=64))]
    blocks = [f"blocks.{s}.{b}" for s in (1, 2, 3, 4) for b in range(len(network.blocks[s]))]
    assert [name for name in names if name in blocks] == blocks
    assert "blocks.0.0" not in names and names[-1] == "blocks"


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Left in float")
def test_a_run_that_left_a_layer_in_float_goes_on_so(monkeypatch):
    """As version 0.2.0 did with timm's own Linear."""
    teacher = relatives.regnet()
    teacher.fc = Linear(32, 5)
    saver = ModelCheckpoint("run", "last", every_n_train_steps=3, enable_version_counter=False)
    options = {"steps": 4, "callbacks": saver, **QUIET}
    with monkeypatch.context() as earlier:
        earlier.setattr(converting, "is_timms_linear", lambda _: False)
        distill(as_if_trained(teacher), loader(), **options)
    student = distill(teacher, loader(), ckpt_path="run/last.ckpt", **options)
    assert not isinstance(student.fc, QuantLayer)
