"""Versions 0.1.0 and 0.2.0 wrote these fixtures. Never write them again; add others beside them."""

import copy
import json
import pickletools
import shutil
import zipfile
from pathlib import Path

import pytest
import torch

import zoo
from lightning_prom import ImageClassifier, PROMCallback, convert, distill
from lightning_prom.models.info import describe
from tests import support
from tests.relatives import regnet
from tests.support import CLASSES, ROOT, TinyNet, python, write_photos
from tests.training.distillation.support import QUIET, described, loader, miss

FIXTURES = ROOT / "tests" / "fixtures"
LATER = FIXTURES / "82e152c"  # the last commit of 0.1.0, with today's module paths
SECOND = FIXTURES / "5b97921"  # 0.2.0

OPEN_PICKLES = """
import json, torch
images = torch.linspace(-2, 2, 2 * 3 * 8 * 8).view(2, 3, 8, 8)
model, module = (torch.load(path, weights_only=False) for path in sys.argv[1:])
torch.save(model, "again.pt")
again = torch.load("again.pt", weights_only=False)
again.features[3].weight.data += 1
print(json.dumps({
    "model": model(images).tolist(),
    "module": module(images).tolist(),
    "keys": list(module.state_dict()),
    "info": [model.info.labels, model.info.input_size, model.info.data, model.info.accuracy],
    "trained": [again.info.labels, again.info.accuracy],
}))
"""


def test_whole_pickled_models_open_in_a_fresh_process():
    found = json.loads(python(OPEN_PICKLES, FIXTURES / "v1-model.pt", FIXTURES / "v1-module.pt"))
    model, module = (json.loads((FIXTURES / f"{n}.json").read_text()) for n in ("v1", "v1-module"))
    for name, expected in (("model", model), ("module", module)):
        torch.testing.assert_close(found[name], expected["logits"], atol=0.02, rtol=0)
    assert "model.features.3.prom_rule" in found["keys"]
    assert found["info"] == [CLASSES, [3, 8, 8], "photos", model["accuracy"]]
    assert found["trained"] == [CLASSES, None]


def test_a_pickle_from_the_last_commit_of_that_version_opens_whole():
    module = torch.load(LATER / "module.pt", weights_only=False)
    expected = json.loads((LATER / "module.json").read_text())
    logits = module(torch.linspace(-2, 2, 2 * 3 * 8 * 8).view(2, 3, 8, 8))
    torch.testing.assert_close(logits.tolist(), expected["logits"], atol=0.02, rtol=0)
    torch.save(module, "again.pt")
    for network in (module.model, torch.load("again.pt", weights_only=False).model):
        assert (network.info.labels, network.info.accuracy) == (CLASSES, expected["accuracy"])
        network[3].weight.data += 1
        assert (network.info.labels, network.info.accuracy) == (CLASSES, None)


@pytest.mark.parametrize("name", ["model", "classifier", "own-module"])
def test_a_pickle_of_the_second_release_opens_whole_and_trains_on(name):
    whole = torch.load(SECOND / f"{name}.pt", weights_only=False)
    expected = json.loads((SECOND / "pickles.json").read_text())[name]
    logits = whole(torch.linspace(-2, 2, 2 * 3 * 8 * 8).view(2, 3, 8, 8))
    torch.testing.assert_close(logits.tolist(), expected["logits"], atol=0.02, rtol=0)
    module = ImageClassifier(whole) if name == "model" else whole
    [network] = module.children()
    info = network.info
    assert (info.labels, info.input_size, info.data) == (CLASSES, (3, 8, 8), "photos")
    assert info.accuracy == expected["accuracy"]
    if name != "model":  # its state dict carries the description
        again = convert(TinyNet())
        type(module)(again).load_state_dict(module.state_dict())
        assert describe(again).labels == tuple(CLASSES)
    before = copy.deepcopy(network)
    support.trainer(PROMCallback(), max_epochs=1).fit(module.train(), support.loader())
    assert not torch.equal(network.features[3].weight, before.features[3].weight)
    assert network.info.accuracy is None


def test_a_new_pickle_names_few_of_our_classes():
    """Each of these can never move."""
    torch.save(ImageClassifier(zoo.load("prom-mobilenetv2-1.5:tinyimagenet")), "module.pt")
    steps = pickletools.genops(zipfile.ZipFile("module.pt").read("module/data.pkl"))
    names = {text for step, text, _ in steps if step.name == "GLOBAL" and "_prom" in text}
    assert {name.split()[1] for name in names} == {
        *("ImageClassifier", "ModelInfo"),
        *("QuantConv2d", "QuantLinear", "PReLU", "Rule", "follow_activations"),
    }


def test_a_run_trains_on(prom):
    write_photos(Path("photos/train"), 4)
    write_photos(Path("photos/val"), 2, seed=1)
    shutil.copytree(LATER / "run", "run")
    assert prom("fit", "--resume", "run", "--data", "photos", "--epochs", 2)[0] == 0
    assert torch.load("run/last.ckpt")["global_step"] == 6
    assert zoo.load("run").info.labels == CLASSES


@pytest.mark.filterwarnings("ignore:Be aware that")  # its ModelCheckpoint is left out
def test_a_distillation_that_had_frozen_its_first_blocks_goes_on(capsys):
    """The fixture is from step 3 of 5, and holds the teacher and the student that it began with."""
    stored = torch.load(path := LATER / "frozen-distillation.ckpt")
    teacher, student = regnet((8, 16), (1, 1)).eval(), convert(regnet((8, 16), (1, 1)))
    teacher.load_state_dict(stored["teacher"])
    student.load_state_dict(stored["student"])
    result = distill(described(teacher), loader(), student, steps=5, ckpt_path=path, **QUIET)
    assert capsys.readouterr().out.count("steps: the student agrees") == 2
    assert miss(result, teacher) < miss(student.eval(), teacher)


def test_a_runs_config_trains_again(prom):
    write_photos(Path("photos/train"), 4)
    write_photos(Path("photos/val"), 2)
    assert prom("fit", "--config", FIXTURES / "v1-config.yaml")[0] == 0
    info = zoo.load("run").info
    assert (info.architecture, info.input_size) == ("prom-mobilenetv2-0.75", (3, 32, 32))
    assert info.labels == CLASSES
