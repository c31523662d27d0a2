import json
import re

import pytest
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from sklearn.datasets import load_sample_image

import zoo
from lightning_prom import inherit
from lightning_prom.files import sha256_of
from lightning_prom.transfer.families import outline
from tests.support import ROOT
from zoo.registry import VARIANTS

SETS = {f"{v.name}:{weights.tag}": weights for v in VARIANTS.values() for weights in v.weights}
DISTILLED = [name for name, weights in SETS.items() if weights.teacher]
FLAGSHIP = "prom-mobilenetv2-1.5:distilled"


def file_of(name):
    return ROOT / "zoo/weights" / f"{name.replace(':', '.')}.safetensors"


def test_every_variant_has_distilled_weights():
    assert [f"{name}:distilled" for name in VARIANTS] == DISTILLED


def test_every_bundled_file_is_registered_and_all_fit_a_wheel():
    files = set((ROOT / "zoo/weights").glob("*.safetensors"))
    assert files == set(map(file_of, SETS))
    assert sum(file.stat().st_size for file in files) < 85e6


@pytest.mark.parametrize("name", SETS)
def test_a_set_loads_offline_as_registered_and_gives_its_recorded_output(name, hub):
    model, weights = zoo.load(name), SETS[name]
    info = model.info
    assert sha256_of(file_of(name)) == weights.sha256
    for fact in ("accuracy", "data", "license", "teacher"):
        assert getattr(info, fact) == getattr(weights, fact)
    assert info.input_size == (3, weights.image_size, weights.image_size)
    assert round(file_of(name).stat().st_size / 1e6, 2) == weights.file_mb
    assert round(info.energy_uj_7nm, 1) == weights.energy_uj_7nm
    assert len(info.labels) == (1000 if weights.teacher else 200)
    assert "goldfish" in info.labels[:2]
    assert not any(module.training for module in model.modules())
    assert not hub.requests

    with torch.no_grad():
        logits = model(info.transform()(Image.fromarray(load_sample_image("china.jpg")))[None])[0]
    recorded = json.loads((ROOT / f"tests/fixtures/zoo/{file_of(name).stem}.json").read_text())
    assert {n: logits[int(n)].item() for n in recorded} == pytest.approx(recorded, abs=0.3)
    assert_no_padded_copy(model)


def assert_no_padded_copy(model):
    """A block that was only added is silent, and a repeated channel has its original's codes."""
    for block in outline(model).blocks:
        conv, norm = block.branch[-1]
        assert norm.weight.abs().quantile(0.9) > 0.01
        if model.info.base in DISTILLED:
            rows = conv.quantized_weight()[0].flatten(1)
            assert len(rows.unique(dim=0)) > 0.95 * len(rows)


def test_an_untrained_heir_counts_as_a_padded_copy():
    heir = inherit(zoo.load("prom-mobilenetv2-1.5"), "prom-mobilenetv2-1.75")
    with pytest.raises(AssertionError):
        assert_no_padded_copy(heir)


def test_the_docs_table_agrees_with_prom_list(prom):
    listed = {line.split()[0]: line.split()[1:] for line in prom("list")[1].splitlines() if line}
    rows = re.findall(r"^\| `(prom-\S+)` \| (.*) \|$", (ROOT / "docs/zoo.md").read_text(), re.M)
    documented = {name: cells.split(" | ") for name, cells in rows}
    for name in DISTILLED:
        variant = name.partition(":")[0]
        assert documented[variant] == [*listed[name], listed[variant][-1]]


def test_a_distilled_card_names_the_teacher_the_photos_and_the_terms(tmp_path):
    zoo.publish(FLAGSHIP, "someone/model", dry_run=tmp_path)
    card = (tmp_path / "README.md").read_text()
    for fact in ("resnet18.a1", "model-labelled", "Imagenette", "non-commercial", "1,300 photos"):
        assert fact in card
    assert "its validation images" not in card
    assert zoo.load(FLAGSHIP, num_classes=3).info.measured_on is None


def test_the_bundled_weights_recognize_real_photos():
    model = zoo.load("prom-mobilenetv2-1.5:tinyimagenet")

    def guesses(photo):
        with torch.no_grad():
            logits = model(model.info.transform()(photo)[None])[0]
        return [model.info.labels[index] for index in logits.topk(5).indices]

    # A portrait in a dark uniform with a cap, and a tower above a lake.
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        assert guesses(portrait)[0] in ("military uniform", "academic gown")
    assert "lakeside" in guesses(Image.fromarray(load_sample_image("china.jpg")))
