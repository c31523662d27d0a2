"""The figures by which a user chooses a model, in the commands, the plots and the docs."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.peers import SOURCES, refreshed
from lightning_prom import Scheme, convert, estimate_cost, save_packed
from lightning_prom.files import sha256_of
from lightning_prom.models.architectures import build
from tests.support import ROOT, SMALLEST, TinyNet
from zoo import model_files, peers
from zoo.cli.comparing import accuracy_points, price, zoo_points
from zoo.model_files import locate
from zoo.registry import BUNDLED, VARIANTS

WITH_TERMS = f"{SMALLEST}:terms"


@pytest.fixture
def cost_of_a_set_with_terms(monkeypatch):
    """Leaves the zoo with one of the paper's sets, and a second one of the same variant."""
    for name, variant in VARIANTS.items():
        if name != SMALLEST:
            monkeypatch.setitem(VARIANTS, name, replace(variant, weights=()))
    network = convert(TinyNet(), Scheme(terms={"*": 2, "features.9": 3}))
    path = save_packed(network, f"{SMALLEST}.terms.safetensors", input_size=(3, 256, 256))
    Path(name := f"{SMALLEST}.distilled.safetensors").write_bytes((BUNDLED / name).read_bytes())
    first = VARIANTS[SMALLEST].weights[0]
    sets = first, replace(first, tag="terms", sha256=sha256_of(path), accuracy=0.123)
    monkeypatch.setitem(VARIANTS, SMALLEST, replace(VARIANTS[SMALLEST], weights=sets))
    for module in (peers, model_files):
        monkeypatch.setattr(module, "BUNDLED", Path.cwd())
    return estimate_cost(network, (3, 256, 256))


def listed(prom, *arguments):
    return {row["name"]: row for row in json.loads(prom("list", "--format", "json", *arguments)[1])}


def test_list_filters_by_the_files_size_and_by_energy(prom):
    sets = listed(prom)
    small = {name for name in sets if locate(name)[0].stat().st_size <= 3e6}
    frugal = {name for name, row in sets.items() if row["energy_uj_7nm"] <= 5}
    assert set() < small < set(sets)
    assert set(listed(prom, "--max-mb", 3)) == small
    assert set(listed(prom, "--max-mb", 3, "--max-uj", 5)) == small & frugal != small
    rows = [line for line in prom("list", "--max-mb", 3)[1].splitlines() if "prom-" in line]
    assert sorted(locate(row.split()[0])[1] for row in rows) == sorted(small)
    assert listed(prom, "--max-uj", 1e-9) == {}
    assert "No set" in prom("list", "--max-uj", 1e-9)[1]


@pytest.mark.parametrize("limit", ["0", "nan", "3MB"])
def test_a_limit_must_be_a_positive_number(prom, limit):
    assert f"'{limit}' is not a positive number" in prom("list", "--max-mb", limit)[2]


def test_one_name_has_one_energy(prom):
    [row, *_] = listed(prom, SMALLEST).values()
    for command in ("cost", "info"):
        energy = json.loads(prom(command, SMALLEST, "--format", "json")[1])["energy_uj_7nm"]
        assert energy == pytest.approx(row["energy_uj_7nm"], abs=1e-3)
    for command in ("list", "info"):
        assert f" {energy:.2f} " in prom(command, SMALLEST)[1]


@pytest.mark.parametrize(
    ("name", "format", "variant"),
    [
        ("float32 MobileNetV2-1.0", "float32", "prom-mobilenetv2-1.0"),
        ("int8 MobileNetV2-1.0", "int8", "prom-mobilenetv2-1.0"),
        ("int8 MobileNetV3-Large", "int8", "prom-mobilenetv3-large"),
        ("int8 MobileNetV4-Conv-S", "int8", "prom-mobilenetv4-small"),
    ],
)
def test_a_peers_costs_are_those_of_its_architecture(name, format, variant):
    cost = estimate_cost(build(variant)).priced_as(format)
    assert peers.PEERS[name].energy_uj_7nm == pytest.approx(cost.energy_uj_7nm)
    assert peers.PEERS[name].file_mb == pytest.approx(cost.size_mb, rel=0.05)


def test_list_sets_several_terms_apart_from_the_papers_method(prom, cost_of_a_set_with_terms):
    sets = listed(prom)
    assert (sets[WITH_TERMS]["terms"], sets[WITH_TERMS]["paper"]) == (3, None)
    assert sets[f"{SMALLEST}:distilled"]["paper"]["top1"] == 64.53
    for options in (("--classes", 5), ()):
        ours, papers, *_ = prom("list", *options)[1].split("\n\n")
        assert "not the paper's method" in ours and WITH_TERMS in ours
        assert "terms" not in papers and SMALLEST in papers
    assert "64.53%" in papers and "64.53%" not in ours


def test_the_docs_tables_and_picture_go_by_sets(cost_of_a_set_with_terms):
    page = refreshed("<!-- peers --><!-- /peers -->")
    [row] = [line.split(" | ") for line in page.splitlines() if WITH_TERMS in line]
    energy = cost_of_a_set_with_terms.energy_uj_with_int32_sums(7)
    assert (row[1], row[3], row[6]) == ("3", "12.3%", f"{energy:.2f}")
    assert f"| `{SMALLEST}` | 1 |" in page
    [point] = [point for point in zoo_points() if "not the paper's" in point.series]
    assert point.top1 == pytest.approx(12.3)


def test_the_readmes_table_leaves_out_sets_that_are_missing(cost_of_a_set_with_terms):
    page = refreshed("<!-- headline --><!-- /headline -->")
    assert re.findall(r"^\| (.+?) \|", page, re.MULTILINE) == ["Model", *SOURCES]


def test_a_model_with_several_terms_is_not_plotted_as_the_papers(cost_of_a_set_with_terms):
    model = price(SMALLEST)._replace(report=cost_of_a_set_with_terms)
    own, *others = accuracy_points([model])
    assert "not the paper's method" in own.series
    assert not any(point.from_paper for point in others)


def test_the_plots_name_the_photos_that_were_measured():
    model = price(SMALLEST)
    own = model._replace(description=replace(model.description, data="flowers", measured_on=None))
    captions = {}
    for point in accuracy_points([model, own]):
        captions.setdefault(point.caption, []).append((point.series, point.from_paper))
    assert list(captions.values()) == [
        [("PROM", False), ("float32 MobileNet", False), *[("int8 MobileNet", False)] * 3],
        [("PROM", False)],
        [("PROM", True), ("float16", True)],
    ]
    for caption, words in zip(captions, ("1,300", "images of flowers", "The paper's"), strict=True):
        assert words in caption


@pytest.mark.parametrize("name", ["README.md", "docs/benchmarks.md"])
def test_the_docs_tables_are_up_to_date(name):
    page = (ROOT / name).read_text("utf-8")
    assert page == refreshed(page), "Run `python -m benchmarks.peers docs`."
