"""The figures by which a user chooses a model, in the commands, the plots and the docs."""

import json
from dataclasses import replace

import pytest

from benchmarks.peers import refreshed
from lightning_prom import estimate_cost
from lightning_prom.models.architectures import build
from tests.support import ROOT, SMALLEST
from zoo import peers
from zoo.cli.comparing import accuracy_points, price
from zoo.model_files import locate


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
    assert [row.split()[0] for row in rows if ":" not in row] == [
        row["variant"] for name, row in sets.items() if name in small and row["tag"] == "distilled"
    ]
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


def test_the_peers_costs_are_those_of_mobilenet_v2():
    cost = estimate_cost(build("prom-mobilenetv2-1.0"))
    for format, peer in peers.PEERS.items():
        assert peer.energy_uj_7nm == pytest.approx(cost.priced_as(format).energy_uj_7nm)
        assert peer.file_mb == pytest.approx(cost.priced_as(format).size_mb, rel=0.05)


def test_the_plots_name_the_photos_that_were_measured():
    model = price(SMALLEST)
    own = model._replace(description=replace(model.description, data="flowers", measured_on=None))
    captions = {}
    for point in accuracy_points([model, own]):
        captions.setdefault(point.caption, []).append((point.series, point.from_paper))
    assert list(captions.values()) == [
        [("PROM", False), ("float32", False), ("int8", False)],
        [("PROM", False)],
        [("PROM", True), ("float16", True)],
    ]
    for caption, words in zip(captions, ("1,300", "images of flowers", "The paper's"), strict=True):
        assert words in caption


@pytest.mark.parametrize("name", ["README.md", "docs/benchmarks.md"])
def test_the_docs_tables_are_up_to_date(name):
    page = (ROOT / name).read_text("utf-8")
    assert page == refreshed(page), "Run `python -m benchmarks.peers docs`."
