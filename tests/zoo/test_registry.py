from dataclasses import replace
from pathlib import Path

import pytest
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from sklearn.datasets import load_sample_image

import zoo
from lightning_prom import inherit
from lightning_prom.errors import PROMError
from lightning_prom.files import sha256_of
from lightning_prom.ptq.families import outline
from zoo.registry import BUNDLED, VARIANTS, read_sets

SETS = {f"{v.name}:{w.tag}": w for v in VARIANTS.values() for w in v.weights if not w.repo}

# ImageNet has no class for a person or a pagoda, so any of the nearest will do.
FORMAL_DRESS = {"military uniform", "suit", "academic gown", "bow tie", "Windsor tie"}
TOWER_BY_A_LAKE = {
    *("palace", "monastery", "stupa", "castle", "church", "bell cote", "beacon"),
    *("boathouse", "lakeside"),
}


def file_of(name):
    return BUNDLED / f"{name.replace(':', '.')}.safetensors"


def test_every_variant_has_distilled_weights():
    assert {f"{name}:distilled" for name in VARIANTS} <= SETS.keys()


def test_every_bundled_file_is_registered_and_all_fit_a_wheel():
    files = set(BUNDLED.glob("*.safetensors"))
    assert files == set(map(file_of, SETS))
    assert sum(file.stat().st_size for file in files) < 85e6


@pytest.mark.parametrize("name", SETS)
def test_a_set_loads_offline_as_registered_and_recognizes_real_photos(name, hub):
    model, weights = zoo.load(name), SETS[name]
    info = model.info
    assert sha256_of(file_of(name)) == weights.sha256
    for fact in ("accuracy", "measured_on", "data", "license", "teacher", "base", "energy_uj_7nm"):
        assert getattr(info, fact) == getattr(weights, fact)
    assert info.input_size == (3, weights.image_size, weights.image_size)
    assert file_of(name).stat().st_size / 1e6 == weights.file_mb
    assert len(info.labels) == (200 if weights.tag == "tinyimagenet" else 1000)
    assert not any(module.training for module in model.modules())
    assert not hub.requests

    assert_recognizes_real_photos(model)
    assert_no_silent_block(model)
    assert_no_repeated_channels(model)


def assert_recognizes_real_photos(model):
    tower, transform = Image.fromarray(load_sample_image("china.jpg")), model.info.transform()
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        images = torch.stack([transform(portrait), transform(tower)])
    with torch.no_grad():
        ranks, labels = model(images).argsort(1, descending=True), model.info.labels
    assert FORMAL_DRESS & {labels[index] for index in ranks[0, :3]}
    assert TOWER_BY_A_LAKE & {labels[index] for index in ranks[1, :10]}


def assert_no_silent_block(model):
    """As a block is that was only added."""
    for block in outline(model).blocks:
        assert block.branch[-1][1].weight.abs().quantile(0.9) > 0.01


def assert_no_repeated_channels(model):
    """A channel that was only repeated has its original's codes."""
    for block in outline(model).blocks:
        rows = block.branch[-1][0].quantized_weight()[0].flatten(1)
        assert len(rows.unique(dim=0)) > 0.95 * len(rows)


def test_an_untrained_heir_counts_as_a_padded_copy():
    heir = inherit(zoo.load("prom-mobilenetv2-1.5"), "prom-mobilenetv2-1.75")
    with pytest.raises(AssertionError):
        assert_no_repeated_channels(heir)


def test_a_set_with_one_damaged_layer_recognizes_nothing():
    model = zoo.load("prom-mobilenetv2-1.0")
    model.features[-1][0].weight.data = model.features[-1][0].weight.data.roll(1, 0)
    with pytest.raises(AssertionError):
        assert_recognizes_real_photos(model)


def test_records_are_read_with_the_best_set_first():
    record, folder = SETS["prom-mobilenetv2-1.0:distilled"], Path()
    for tag in ("cats", "distilled", "imagenet"):
        path = replace(record, tag=tag).save("net", folder)
    assert [weights.tag for weights in read_sets("net", folder)] == [
        "imagenet",
        "distilled",
        "cats",
    ]
    path.write_text(path.read_text().replace("sha256", "sha"))
    with pytest.raises(PROMError, match=r"net\.imagenet\.json is no record"):
        read_sets("net", folder)
