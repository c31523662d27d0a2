import hashlib
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from sklearn.datasets import load_sample_image

import zoo
from lightning_prom import estimate_cost, inherit
from lightning_prom.conversion import scheme_of
from lightning_prom.errors import PROMError
from lightning_prom.layers import quantized_layers
from lightning_prom.ptq.families import trunk
from lightning_prom.runtime import container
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


@pytest.fixture(scope="module", params=SETS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    return zoo.load(name)


def test_a_set_loads_without_a_request_and_in_eval_mode(hub):
    model = zoo.load("prom-mobilenetv2-0.75")
    assert not any(module.training for module in model.modules())
    assert not hub.requests


def test_a_record_has_its_files_hash_size_and_energy(name, model):
    weights, content = SETS[name], file_of(name).read_bytes()
    assert hashlib.sha256(content).hexdigest() == weights.sha256
    assert len(content) / 1e6 == weights.file_mb
    cost = estimate_cost(model, (3, weights.image_size, weights.image_size))
    assert cost.energy_uj_7nm == weights.energy_uj_7nm


def test_a_record_repeats_what_its_file_says(name):
    """Neither is measured here, since the test photos are no part of the repository."""
    stored, weights = container.read_metadata(file_of(name)), SETS[name]
    for field in ("accuracy", "measured_on", "data", "license", "teacher", "base"):
        assert stored.get(field) == getattr(weights, field)
    assert stored["input_size"] == [3, weights.image_size, weights.image_size]
    assert len(stored["labels"]) == (200 if weights.tag == "tinyimagenet" else 1000)


def photos_for(model):
    tower, transform = Image.fromarray(load_sample_image("china.jpg")), model.info.transform()
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        return torch.stack([transform(portrait), transform(tower)])


@torch.no_grad()
def ranks_fitting_labels_high(model):
    ranks, labels = model(photos_for(model)).argsort(1, descending=True), model.info.labels
    is_dress = FORMAL_DRESS & {labels[index] for index in ranks[0, :3]}
    return bool(is_dress and TOWER_BY_A_LAKE & {labels[index] for index in ranks[1, :10]})


def layers_in(module):
    return [layer for name, layer in quantized_layers(module) if "downsample" not in name]


def blocks_of(model):
    return [part for part in trunk(model) if len(layers_in(part)) > 1]


@torch.no_grad()
def faint_blocks(model):
    """The number of residual blocks that change the pattern in their input by less than 3%."""

    def measure(_, inputs, output):
        if output.shape == inputs[0].shape:
            change, pattern = (maps.std((2, 3)).norm() for maps in (output - inputs[0], inputs[0]))
            shares.append(change / pattern)

    shares = []
    hooks = [block.register_forward_hook(measure) for block in blocks_of(model)]
    model(photos_for(model)[1:])
    for hook in hooks:
        hook.remove()
    return sum(share < 0.03 for share in shares)


def repeats_channels(model):
    """A channel that was only copied has its original's codes."""
    layers = (layers_in(block)[-1] for block in blocks_of(model))
    codes = (layer.quantized_weight()[0].flatten(1) for layer in layers)
    return any(len(rows.unique(dim=0)) <= 0.95 * len(rows) for rows in codes)


def test_a_set_ranks_fitting_labels_high_for_two_real_photos(model):
    assert ranks_fitting_labels_high(model)


def test_no_block_does_next_to_nothing_but_the_17_added_to_resnext_101(name, model):
    assert faint_blocks(model) == (17 if name == "prom-resnext101-32x8d:distilled" else 0)


def test_no_set_is_wide_only_by_repeating_channels(model):
    assert not repeats_channels(model)


def test_those_three_checks_notice_what_they_look_for():
    assert repeats_channels(inherit(zoo.load("prom-mobilenetv2-1.5"), "prom-mobilenetv2-1.75"))
    model = zoo.load("prom-mobilenetv2-1.0")
    model.features[-1][0].weight.data = model.features[-1][0].weight.data.roll(1, 0)
    assert not ranks_fitting_labels_high(model)
    model.features[5].conv[-1].weight.data *= 0.01
    assert faint_blocks(model) == 1


def test_the_papers_names_give_one_term_and_the_others_their_sets_terms():
    for name in ("prom-mobilenetv2-1.0", "prom-mobilenetv3-small"):
        trained, fresh = zoo.load(name), zoo.load(name, pretrained=False)
        assert (scheme_of(fresh).terms == 1) == ("v2" in name)
        fresh.load_state_dict(trained.state_dict())
        assert torch.equal(fresh(photos_for(trained)), trained(photos_for(trained)))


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
