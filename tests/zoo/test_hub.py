import json
import os
import re
from dataclasses import replace
from pathlib import Path

import huggingface_hub
import pytest
import torch
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from PIL import Image

import zoo
from lightning_prom import PROMError, save_packed
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from tests.mock_hub import TOKEN
from tests.support import CLASSES, SMALLEST
from zoo import registry

REPO = f"someone/{SMALLEST}"


def network(labels=CLASSES, **facts):
    model = zoo.load(SMALLEST, len(labels), pretrained=False)
    facts = {"data": "Colours", "accuracy": 0.75, "license": "mit"} | facts
    attach(model, Description(labels=labels, preprocessing=Preprocessing(32, 32), **facts))
    return model


def same_head(one, other):
    return torch.equal(*(model.classifier[1].quantized_weight()[0] for model in (one, other)))


def cached(name):
    return next(Path(os.environ["HF_HUB_CACHE"]).glob(f"*/snapshots/*/{name}"))


@pytest.fixture(autouse=True)
def blank_plot(monkeypatch):
    """Drawing is a large part of a publication's time, and is tested with the costs."""
    monkeypatch.setattr("zoo.publishing.cost_figure", lambda *_: Figure((1, 1)))


@pytest.fixture
def offline(monkeypatch):
    return lambda: monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)


def test_one_commit_holds_everything_and_loads_back(hub, monkeypatch):
    model = network()
    result = zoo.publish(model, REPO)
    _, files = hub.files(REPO)
    assert list(hub.repos[REPO])[1:] == [result.revision]
    assert set(files) == {"model.safetensors", "config.json", "README.md", "cost.png"}
    assert result.sha256 in hub.large_files
    assert same_head(zoo.load(REPO), model)
    assert same_head(zoo.load(SMALLEST, namespace="someone"), model)
    monkeypatch.setenv("PROM_NAMESPACE", "someone")
    assert zoo.load(SMALLEST).info.labels == CLASSES

    zoo.publish(model, REPO, dry_run="preview")
    assert {path.name: path.read_bytes() for path in Path("preview").iterdir()} == files
    with pytest.raises(PROMError, match="already exists"):
        zoo.publish(network(), REPO, dry_run="preview")


def test_the_card_has_the_hubs_metadata_and_a_snippet_that_runs(hub, capsys):
    zoo.publish(network(), REPO)
    card = ModelCard(hub.files(REPO)[1]["README.md"].decode())
    data = card.data
    assert (data.library_name, data.pipeline_tag) == ("lightning-prom", "image-classification")
    assert (data.license, data.datasets, data.eval_results[0].metric_value) == (
        "mit",
        ["colours"],
        0.75,
    )
    Image.new("RGB", (50, 40)).save("photo.jpg")
    exec(re.search(r"```python\n(.*?)```", card.text, re.DOTALL)[1])
    assert capsys.readouterr().out.strip() in CLASSES


def test_users_text_stays_text_in_the_card():
    labels = ["<script>alert(1)</script>", "a|b", "[x](http://e.org)", "**b** `c` $x$", "{{ 7*7 }}"]
    note = "---\nlicense: other\n---\n# Heading <img src=x>"
    model = network(labels, data="x: [1\n---\n| <b>", license="mine: {")
    zoo.publish(model, REPO, description=note, dry_run="out")
    card = ModelCard.load("out/README.md")
    assert (card.data.license, card.data.license_name) == ("other", "mine")
    tokens = MarkdownIt().enable("table").parse(card.text)
    inline = [child for token in tokens for child in token.children or []]
    assert {child.type for child in inline} == {"text", "image"}
    shown = "".join(child.content for child in inline)
    assert all(text in shown for text in [*labels, " ".join(note.split())])
    assert sum(token.type == "heading_open" for token in tokens) == 3
    assert json.loads(Path("out/config.json").read_text())["labels"] == labels


def test_a_pinned_revision_outlives_later_commits_and_needs_no_request(hub, monkeypatch):
    first = network()
    pin = zoo.publish(first, REPO)
    zoo.publish(network(), REPO)
    weights = registry.Weights(
        tag="colours", sha256=pin.sha256, data="Colours", image_size=32, accuracy=0.75,
        license="mit", repo=REPO, revision=pin.revision,
    )  # fmt: skip
    variant = registry.VARIANTS[SMALLEST]
    monkeypatch.setitem(registry.VARIANTS, SMALLEST, replace(variant, weights=(weights,)))
    assert same_head(zoo.load(f"{REPO}@{pin.revision}"), first)
    assert not same_head(zoo.load(REPO), first)
    hub.requests.clear()
    assert same_head(zoo.load(SMALLEST), first)
    assert not hub.requests

    altered = (replace(weights, sha256="0" * 64),)
    monkeypatch.setitem(registry.VARIANTS, SMALLEST, replace(variant, weights=altered))
    with pytest.raises(PROMError, match="does not match the SHA-256"):
        zoo.load(SMALLEST)


@pytest.mark.parametrize("how", ["by choice", "no connection"])
def test_offline_the_cache_serves_or_the_error_comes_at_once(hub, offline, how):
    model = network()
    zoo.publish(model, REPO)
    zoo.load(REPO)
    hub.requests.clear()
    offline() if how == "by choice" else hub.failures.update({"/": None})
    assert same_head(zoo.load(REPO), model)
    with pytest.raises(PROMError, match=r"someone/other.*not in the cache"):
        zoo.load("someone/other")
    assert len(hub.requests) == (0 if how == "by choice" else 2)  # one probe each, and no retry


@pytest.mark.parametrize("name", ["model.safetensors", "config.json"])
def test_a_damaged_cache_is_fetched_again_or_reported(hub, offline, name):
    model = network()
    zoo.publish(model, REPO)
    zoo.load(REPO)
    cached(name).write_bytes(cached(name).read_bytes()[:-3])
    assert same_head(zoo.load(REPO), model)
    cached(name).write_bytes(b"")
    offline()
    with pytest.raises(PROMError, match=re.escape(str(cached(name)))):
        zoo.load(REPO)


@pytest.mark.parametrize("step", ["/lfs/", "/commit/"])
def test_an_interrupted_upload_leaves_the_earlier_version(hub, monkeypatch, step):
    monkeypatch.setattr("time.sleep", lambda _: None)  # the client's pauses between retries
    earlier, later = network(), network()
    zoo.publish(earlier, REPO)
    hub.failures[step] = None
    with pytest.raises(PROMError, match="try again"):
        zoo.publish(later, REPO)
    assert same_head(zoo.load(REPO), earlier)
    hub.failures.clear()
    zoo.publish(later, REPO)
    assert same_head(zoo.load(REPO), later)


def test_refusals_are_explained_without_the_token(hub, monkeypatch):
    def refusal(repo=REPO, **options):
        with pytest.raises(PROMError) as error:
            zoo.publish(model, repo, **options)
        assert "hf_" not in str(error.value)
        return str(error.value)

    model = network()
    assert "no permission" in refusal("others/model")
    assert "rejected the token" in refusal(token="hf_wrong")
    assert "owner/name" in refusal("model")
    hub.failures["/create"] = 429
    assert "rate limit" in refusal()
    monkeypatch.delenv("HF_TOKEN")
    assert re.search("(hf auth|huggingface-cli) login", refusal())
    stored = [path for path in Path(os.environ["HF_HOME"]).rglob("*") if path.is_file()]
    assert not any(TOKEN.encode() in path.read_bytes() for path in stored)


@pytest.mark.parametrize(
    ("flags", "default", "private"),
    [
        ((), True, True),
        ((), False, False),
        (["--public"], True, False),
        (["--private"], False, True),
    ],
)
def test_the_hubs_default_visibility_holds_unless_the_user_chooses(
    hub, prom, flags, default, private
):
    hub.private_by_default = default
    assert prom("publish", save_packed(network(), "model.safetensors"), REPO, *flags)[0] == 0
    assert hub.private == {REPO: private}


@pytest.mark.parametrize(
    ("license", "dataset", "expected"),
    [
        ("Apache 2.0", "ILSVRC/imagenet_1k", ("apache-2.0", None, "ILSVRC/imagenet_1k")),
        ("ACME R/D v1.2", "a/b/c d", ("other", "acme-r-d-v1.2", "a-b-c-d")),
        ("other", "花", ("other", "other", "unknown")),
        (registry.IMAGENET_TERMS, "x" * 200, ("other", registry.IMAGENET_TERMS, "x" * 96)),
    ],
)
def test_licences_and_data_sets_follow_the_hubs_rules(hub, license, dataset, expected):
    zoo.publish(network(), REPO, license=license, dataset=dataset)
    _, files = hub.files(REPO)
    data = ModelCard(files["README.md"].decode()).data
    assert (data.license, data.license_name, *data.datasets) == expected
    assert ("LICENSE" in files) == (data.license == "other")
    assert zoo.load(REPO).info.license == license


def test_a_card_that_the_hub_rejects_is_reported_with_the_rule(hub, monkeypatch):
    monkeypatch.setattr("zoo.card._hub_license", lambda license: license)
    with pytest.raises(PROMError, match='"license" must be one of'):
        zoo.publish(network(license="mine"), REPO)


@pytest.mark.parametrize(
    ("step", "status"), [("/create", 400), ("/batch", 403), ("/lfs/", 413), ("/commit/", 400)]
)
def test_the_hubs_reason_for_refusing_an_upload_is_shown(hub, step, status):
    hub.refusals[step] = (status, "Your storage quota is used up", "")
    with pytest.raises(PROMError, match="Your storage quota is used up") as error:
        zoo.publish(network(), REPO)
    assert "again" not in str(error.value)


def test_a_gated_repo_is_not_called_missing(hub):
    hub.refusals["/resolve/"] = (403, "Your request is awaiting review", "GatedRepo")
    with pytest.raises(PROMError, match=r"is gated.*awaiting review"):
        zoo.load(REPO)


def test_publishing_all_skips_what_is_there_and_prints_entries_that_pin(hub, prom, monkeypatch):
    name = "prom-mobilenetv2-1.5"
    variant = registry.VARIANTS[name]
    [bundled] = [weights for weights in variant.weights if weights.tag == "tinyimagenet"]
    small = network()
    pin = zoo.publish(small, "someone/source")
    newer = replace(
        bundled, tag="new", sha256=pin.sha256, repo="someone/source", revision=pin.revision
    )
    monkeypatch.setattr("zoo.publishing.VARIANTS", {name: replace(variant, weights=(bundled,))})
    hub.requests.clear()
    assert "Nothing was uploaded" in prom("publish", "--all", "someone", "--dry-run")[1]
    assert Path("preview", name, "model.safetensors").is_file()
    assert not hub.requests

    monkeypatch.setitem(registry.VARIANTS, name, replace(variant, weights=(newer, bundled)))
    monkeypatch.setattr("zoo.publishing.VARIANTS", {name: registry.VARIANTS[name]})
    hub.failures["tinyimagenet/commit"] = 500
    assert prom("publish", "--all", "someone")[0] == 2
    hub.failures.clear()
    status, output, _ = prom("publish", "--all", "someone")
    assert status == 0
    assert f"Skipped {name}:new" in output
    assert [len(hub.repos[f"someone/{name}{end}"]) for end in ("", "-tinyimagenet")] == [2, 2]
    assert same_head(zoo.load(name, namespace="someone"), small)

    expected = zoo.load(f"{name}:tinyimagenet")
    entries = eval("{" + output.partition("\n\n")[2] + "}", vars(registry).copy())
    monkeypatch.setitem(registry.VARIANTS, name, replace(variant, weights=entries[name]))
    assert entries[name][1].repo == f"someone/{name}-tinyimagenet"
    assert same_head(zoo.load(f"{name}:tinyimagenet"), expected)


def test_a_packed_file_is_published_byte_for_byte_unless_its_facts_change():
    pinned = registry.VARIANTS[SMALLEST].weights[0].sha256
    assert zoo.publish(SMALLEST, REPO, dry_run="same").sha256 == pinned
    zoo.publish(SMALLEST, REPO, dry_run="renamed", dataset="Photos")
    assert zoo.load("renamed").info.data == "Photos"
    with pytest.raises(PROMError, match="not dict"):
        zoo.publish({}, REPO, dry_run="none")


def test_a_missing_repo_or_revision_is_named(hub):
    zoo.publish(network(), REPO)
    with pytest.raises(PROMError, match=r"someone/absent.*no such repo"):
        zoo.load("someone/absent")
    with pytest.raises(PROMError, match="no such revision"):
        zoo.load(f"{REPO}@v9")
