"""What a published repo says, and what it must not say."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from PIL import Image
from safetensors import safe_open
from torch import nn

import zoo
from lightning_prom import Scheme, convert, estimate_cost, save_packed
from lightning_prom.export.packing import pack
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from tests.support import CLASSES, ROOT, SMALLEST, TinyNet
from tests.zoo.support import REPO, network
from zoo import peers
from zoo.card import model_card
from zoo.registry import IMAGENET_TERMS, VARIANTS
from zoo.sharing import public_part

pytestmark = pytest.mark.usefixtures("blank_plot")


def card_for(scheme=None, **facts):
    cost = estimate_cost(convert(TinyNet(), scheme or Scheme()), (3, 8, 8))
    figures = peers.Figures("model", 8, facts.get("accuracy"), 1, 1, None)
    return ModelCard(model_card(REPO, Description(**facts), cost, figures, "", None))


def published():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def test_the_card_has_the_hubs_metadata_and_a_snippet_that_runs(hub, capsys):
    model = network()
    zoo.publish(model, REPO, dataset="someone/colours")
    _, files = hub.files(REPO)
    card = ModelCard(files["README.md"].decode())
    data, [result] = card.data, card.data.eval_results
    assert (data.library_name, data.pipeline_tag) == ("lightning-prom", "image-classification")
    assert (data.license, data.datasets) == ("mit", ["someone/colours"])
    assert (result.dataset_type, result.metric_value) == ("someone/colours", 0.75)
    assert data.file_mb == len(files["model.safetensors"]) / 1e6
    for name in ("size_mb", "energy_uj_45nm", "energy_uj_7nm"):
        assert data[name] == pytest.approx(getattr(model.info, name), abs=1e-6)
    Image.new("RGB", (50, 40)).save("photo.jpg")
    exec(re.search(r"```python\n(.*?)```", card.text, re.DOTALL)[1])
    assert capsys.readouterr().out.strip() in CLASSES


def test_a_bundled_sets_card_has_its_origin_its_peers_and_the_papers_figures():
    weights = VARIANTS[SMALLEST].weights[0]
    zoo.publish(SMALLEST, REPO, dry_run="out")
    card = ModelCard.load("out/README.md")
    shown = MarkdownIt().enable("table").render(card.text)
    for fact in (
        *(weights.data, weights.measured_on, weights.training, "model-labelled", "non-commercial"),
        *(f"{figures.accuracy:.1%}" for figures in (weights, *peers.PEERS.values())),
        *("64.53%", "69.15%", "arXiv:2505.03254", "not on PyPI"),
    ):
        assert fact in shown
    assert card.data.base_model in {weights.teacher, weights.base} - {None}
    assert "ILSVRC/imagenet-1k" in card.data.datasets
    assert "its validation images" not in shown


def test_the_papers_figures_do_not_stand_beside_several_terms():
    assert "64.53%" in card_for(architecture=SMALLEST).text
    text = card_for(Scheme(terms=2), architecture=SMALLEST).text
    assert "64.53%" not in text
    assert "| Weights of up to 2 terms |" in text


def test_users_text_stays_text_in_the_card():
    labels = ["<script>alert(1)</script>", "a|b", "[x](http://e.org)", "**b** `c` $x$", "{{ 7*7 }}"]
    note = "---\nlicense: other\n---\n# Heading <img src=x>"
    model = network(labels, training="# <b>", license="mine: {")
    zoo.publish(model, REPO, description=note, dataset="x: [1\n---\n| <b>", dry_run="out")
    card = ModelCard.load("out/README.md")
    assert (card.data.license, card.data.license_name) == ("other", "mine")
    tokens = MarkdownIt().enable("table").parse(card.text)
    inline = [child for token in tokens for child in token.children or []]
    markup = [child.content for child in inline if child.type not in ("text", "image")]
    assert markup == ["pip install ."]
    shown = "".join(child.content for child in inline)
    assert all(text in shown for text in [*labels, " ".join(note.split())])
    assert sum(token.type == "heading_open" for token in tokens) == 6
    assert json.loads(Path("out/config.json").read_text())["labels"] == labels


@pytest.mark.parametrize(
    ("license", "data", "expected"),
    [
        ("Apache 2.0", "ILSVRC/imagenet_1k", ("apache-2.0", None, ["ILSVRC/imagenet_1k"])),
        ("ACME R/D v1.2", "a/b/c d", ("other", "acme-r-d-v1.2", None)),
        ("other", "花", ("other", "other", None)),
        (IMAGENET_TERMS, "x" * 200, ("other", IMAGENET_TERMS, None)),
    ],
)
def test_licences_follow_the_hubs_rules_and_no_id_is_made_up(hub, license, data, expected):
    zoo.publish(network(license=None), REPO, license=license, dataset=data)
    _, files = hub.files(REPO)
    card = ModelCard(files["README.md"].decode()).data
    assert (card.license, card.license_name, card.datasets) == expected
    assert bool(card.eval_results) == bool(card.datasets)
    assert ("LICENSE" in files) == (card.license == "other")
    assert zoo.load(REPO).info.license == license


@pytest.mark.parametrize(
    ("facts", "repo"),
    [
        ({"base": "someone/model@v1", "teacher": "timm/resnet18.a1_in1k"}, "someone/model"),
        ({"base": f"{SMALLEST}:distilled", "teacher": "timm/a.b"}, "timm/a.b"),
        ({"base": "torchvision/resnet18", "teacher": "timm/resnet18"}, None),
    ],
)
def test_the_base_model_is_a_repo_on_the_hub(facts, repo):
    assert card_for(**facts).data.base_model == repo


def test_the_card_names_the_layers_that_stay_float():
    assert "| norms, biases |" in card_for().text
    assert "| norms, biases, classifier.1 |" in card_for(Scheme(exclude=["classifier"])).text


def test_an_unknown_preprocessing_is_not_passed_off_as_imagenets(prom):
    attach(model := network(), Description(architecture=SMALLEST, input_shape=(3, 16, 24)))
    rows = prom("info", save_packed(model, "own.safetensors"))[1]
    assert re.search(r"Input +3 × 16 × 24\nPreprocessing +not recorded\nTrained", rows)
    assert "transform()" not in card_for(input_shape=(3, 8, 8)).text


def test_an_accuracy_comes_with_its_count_and_says_whether_its_images_chose_the_checkpoint():
    text = card_for(accuracy=1.0, measured_count=2, chose_checkpoint=True).text
    assert "100.00%, on its validation images (2 images, which also chose the checkpoint)" in text


@pytest.mark.parametrize("stored", [False, True])
def test_no_local_name_is_published(stored):
    local = {"data": "acme-patients", "base": "acme_v3.pth", "measured_on": "/mnt/acme/ward"}
    model = network(**local, split={"val": ["acme/1.jpg"]})
    zoo.publish(save_packed(model, "acme.safetensors") if stored else model, REPO, dry_run="out")
    assert [name for name, content in published().items() if b"acme" in content] == []
    assert b"its validation images" not in published()["README.md"]
    assert model.info.data == "acme-patients"


def test_no_bundled_file_records_anything_that_publishing_would_remove():
    for path in (ROOT / "zoo/weights").glob("*.safetensors"):
        with safe_open(path, "numpy") as file:
            stored = json.loads(file.metadata()["lightning_prom"])
        # The oldest file has no split, and reading it fills in that of its release.
        description = replace(Description.from_dict(stored), split=stored.get("split"))
        assert public_part(description) == description, path.name


def test_a_name_that_the_user_gave_is_published_until_the_data_changes():
    model = network()
    facts = describe(model).renamed("Ward photos", None)
    Path("named.safetensors").write_bytes(pack(model, facts))
    zoo.publish("named.safetensors", REPO, dry_run="out")
    assert published()["model.safetensors"] == Path("named.safetensors").read_bytes()
    assert b"Ward photos" in published()["README.md"]
    assert not re.search("Ward|acme", repr(public_part(replace(facts, data="acme"))))


@pytest.mark.parametrize(
    ("recorded", "given"),
    [
        ({"license": IMAGENET_TERMS}, "mit"),
        ({"license": f"mit AND {IMAGENET_TERMS}"}, None),
        ({"license": "mit", "base": f"{SMALLEST}:distilled"}, None),  # as version 0.1.0 left it
    ],
)
def test_inherited_terms_stay(recorded, given):
    attach(model := convert(TinyNet()), Description(input_shape=(3, 8, 8), **recorded))
    zoo.publish(model, REPO, license=given, dry_run="out")
    files = published()
    assert set(json.loads(files["config.json"])["license"].split(" AND ")) == {
        IMAGENET_TERMS,
        "mit",
    }
    assert IMAGENET_TERMS.encode() in files["model.safetensors"]
    assert (ROOT / "zoo/weights/TERMS.txt").read_bytes() in files["LICENSE"]
    assert b"ImageNet's terms apply" in files["README.md"]
    assert ModelCard.load("out/README.md").data.license == "other"


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = TinyNet().features
        self.boxes, self.scores = nn.Conv2d(12, 4, 1), nn.Conv2d(12, 3, 1)

    def forward(self, images):
        maps = self.features(images)
        return {name: getattr(self, name)(maps).flatten(2).mT for name in ("boxes", "scores")}


def segmenter():
    return nn.Sequential(TinyNet().features, nn.Conv2d(12, 3, 1))


def own(make, **recorded):
    attach(model := convert(make()), Description(input_shape=(3, 16, 16), **recorded))
    return model


@pytest.mark.parametrize(
    ("make", "task"),
    [
        (lambda: zoo.load(SMALLEST, features_only=True), "image-feature-extraction"),
        (lambda: zoo.load(SMALLEST, num_classes=0), "image-feature-extraction"),
        (lambda: own(lambda: TinyNet().features), "image-feature-extraction"),
        (lambda: own(segmenter, labels=CLASSES), "image-segmentation"),
        (lambda: own(Detector, labels=CLASSES), "object-detection"),
        (lambda: own(segmenter), None),  # it may as well estimate depth
        (lambda: own(TinyNet, labels=["age", "size", "weight"], activation="none"), None),
    ],
)
def test_a_network_that_is_no_classifier_is_not_published_as_one(make, task):
    zoo.publish(make(), REPO, dry_run="out")
    card = ModelCard.load("out/README.md")
    assert card.data.pipeline_tag == task
    assert not re.search("classifi(er made|cation)|argmax", str(card))


def test_the_snippet_for_several_labels_prints_each_one_that_is_found(hub, capsys):
    model = network()
    with torch.no_grad():
        model.classifier[1].bias.copy_(torch.tensor([50, -50, 50]))
    attach(model, replace(describe(network()), activation="sigmoid"))
    zoo.publish(model, REPO)
    Image.new("RGB", (50, 40)).save("photo.jpg")
    card = hub.files(REPO)[1]["README.md"].decode()
    exec(re.search(r"```python\n(.*?)```", card, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "['blue', 'red']\n"
