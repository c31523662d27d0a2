import os
import re
from dataclasses import replace
from pathlib import Path

import huggingface_hub
import pytest
import torch

import zoo
from lightning_prom import PROMError, save_packed
from tests.mock_hub import TOKEN
from tests.support import CLASSES, SMALLEST
from tests.zoo.support import REPO, network
from zoo import registry
from zoo.registry import read_sets
from zoo.uploading import upload

pytestmark = pytest.mark.usefixtures("blank_plot")


def same_head(one, other):
    return torch.equal(*(model.classifier[1].quantized_weight()[0] for model in (one, other)))


def cached(name):
    return next(Path(os.environ["HF_HUB_CACHE"]).glob(f"*/snapshots/*/{name}"))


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
    hub.requests.clear()
    assert same_head(zoo.load(SMALLEST), first)
    assert hub.downloads(REPO)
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
    [((), False, True), (["--public"], True, False), (["--private"], False, True)],
)
def test_a_new_repo_is_private_unless_asked(hub, prom, flags, default, private):
    hub.private_by_default = default
    assert prom("publish", save_packed(network(), "model.safetensors"), REPO, *flags)[0] == 0
    assert hub.private == {REPO: private}


@pytest.mark.parametrize(
    ("files", "is_private", "options", "message"),
    [
        ({"README.md": b"Mine", "model.safetensors": b"."}, True, {}, "did not write.*--force"),
        ({"config.json": b"[1]"}, True, {}, "did not write.*--force"),
        ({"notes.txt": b""}, True, {}, "notes.txt.*--force"),
        ({}, False, {}, "is public. Add --public"),
        ({}, False, {"private": True, "force": True}, "is public, but you asked"),
        ({}, True, {"private": False}, "is private, but you asked"),
    ],
)
def test_a_repo_that_exists_is_not_written_to_unasked(hub, files, is_private, options, message):
    hub.put(REPO, files, is_private)
    before = hub.files(REPO)
    with pytest.raises(PROMError, match=message):
        upload(REPO, {"config.json": b"{}"}, None, **{"private": None, "force": False} | options)
    assert (hub.files(REPO), hub.private[REPO], hub.large_files) == (before, is_private, {})


def test_an_edited_card_needs_force_and_other_files_stay(hub, prom):
    zoo.publish(network(license="mine"), REPO)
    hub.put(REPO, {"README.md": hub.files(REPO)[1]["README.md"] + b"More.", "notes.txt": b"Kept"})
    command = ("publish", save_packed(network(), "later.safetensors"), REPO)
    assert re.search(r"README\.md .* edited.*--force", prom(*command)[2])
    assert hub.files(REPO)[1]["README.md"].endswith(b"More.")
    assert prom(*command, "--force")[0] == 0
    _, files = hub.files(REPO)
    assert (files["notes.txt"], b"More." in files["README.md"]) == (b"Kept", False)
    assert "LICENSE" not in files  # that of the earlier weights


@pytest.mark.parametrize(
    ("status", "message"), [(401, "rejected the token"), (403, "the token has no")]
)
def test_a_token_that_xet_refuses_is_named(hub, monkeypatch, status, message):
    if not hasattr(pytest.importorskip("hf_xet"), "XetSession"):
        pytest.skip("Older releases of Xet get their token through Python.")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_XET", False)
    monkeypatch.setenv("HF_XET_DATA_DEFAULT_CAS_ENDPOINT", hub.url)
    monkeypatch.setenv("HF_XET_TELEMETRY_ENABLED", "0")
    hub.refusals["/xet-write-token/"] = (status, "Refused", "")
    with pytest.raises(PROMError, match=message):
        upload(REPO, {"config.json": b"{}", "model.safetensors": b"weights"}, None, None, False)
    assert any("/xet-write-token/" in path for _, path in hub.requests)


def test_a_card_that_the_hub_rejects_is_reported_with_the_rule(hub, monkeypatch):
    monkeypatch.setattr("zoo.card_data._hub_license", lambda license: license)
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
    for path, record in re.findall(
        r"^(zoo/weights/\S+)\n(.*?^})", output, re.DOTALL | re.MULTILINE
    ):
        Path(Path(path).name).write_text(record)
    entries = {name: read_sets(name, Path())}
    monkeypatch.setitem(registry.VARIANTS, name, replace(variant, weights=entries[name]))
    assert entries[name][1].repo == f"someone/{name}-tinyimagenet"
    assert same_head(zoo.load(f"{name}:tinyimagenet"), expected)


def test_a_packed_file_is_published_byte_for_byte_unless_its_facts_change():
    for variant in (SMALLEST, "prom-mobilenetv2-1.5"):
        weights = registry.VARIANTS[variant].weights[-1]
        assert zoo.publish(f"{variant}:{weights.tag}", REPO, dry_run=variant)[2] == weights.sha256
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


@pytest.mark.parametrize("status", [401, 403, 408, 429, 503])
def test_the_cache_serves_whenever_it_would_serve_hf_hub_download(hub, status):
    model = network()
    zoo.publish(model, REPO)
    zoo.load(REPO)
    hub.failures["/"] = status
    assert huggingface_hub.hf_hub_download(REPO, "model.safetensors")
    assert same_head(zoo.load(REPO), model)


def test_the_cache_does_not_serve_a_model_that_was_taken_out_of_its_repo(hub):
    zoo.publish(network(), REPO)
    zoo.load(REPO)
    del hub.files(REPO)[1]["model.safetensors"]
    with pytest.raises(PROMError, match="the repo lacks"):
        zoo.load(REPO)
