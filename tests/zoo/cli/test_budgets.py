"""The commands state one budget for a C folder. tests/devices checks it against a linker's."""

import json
import re
from pathlib import Path

import pytest
import torch
from torch import nn

import zoo
from lightning_prom import save_packed
from lightning_prom.export.c_folder.budget import kilobytes
from tests.export.engine.support import small_network
from tests.support import SMALLEST

PHOTO = {"image_size": 24, "mean": [0.5] * 3, "std": [0.25] * 3, "squash": True}


def figures(prom, *command, suffix=""):
    found = json.loads(prom(*command, "--format", "json")[1])
    found = found[0] if isinstance(found, list) else found
    return found[f"flash_bytes{suffix}"], found[f"ram_bytes{suffix}"]


def test_info_cost_and_the_readme_agree_and_foresee_what_fixed_scales_give(prom):
    network = small_network()
    save_packed(network, "own.safetensors", **PHOTO)
    save_packed(network, "fixed.safetensors", calibrate=torch.randn(20, 3, 24, 24), **PHOTO)
    for name in ("own", "fixed"):
        path = f"{name}.safetensors"
        flash, ram = map(kilobytes, figures(prom, "info", path))
        for command in ("info", "cost"):
            assert f"{flash} KB of flash and {ram} KB of RAM" in prom(command, path)[1]
        prom("export", path, name, "--format", "c")
        readme = Path(name, "README.txt").read_text()
        assert re.findall(r"^(?:Flash|RAM) +([\d.]+) KB", readme, re.M) == [flash, ram]

    foreseen = figures(prom, "info", "own.safetensors", suffix="_with_fixed_scales")
    assert foreseen == figures(prom, "info", "fixed.safetensors")
    assert foreseen[1] < figures(prom, "cost", "fixed.safetensors", "--image-size", 96)[1]


def test_the_list_foresees_the_budget_of_a_fine_tuned_set_and_filters_by_it(prom):
    network = zoo.load(SMALLEST, num_classes=5)
    save_packed(network, "tuned.safetensors", labels=[f"flower {n:02}" for n in range(5)], **PHOTO)
    flash, ram = figures(prom, "info", "tuned.safetensors", suffix="_with_fixed_scales")
    assert ram < figures(prom, "info", "tuned.safetensors")[1]
    listing = "list", SMALLEST, "--image-size", 24, "--classes", 5
    assert figures(prom, *listing) == (flash, ram)
    for option, count in {"--max-flash-kb": flash, "--max-ram-kb": ram}.items():
        assert SMALLEST in prom(*listing, option, count / 1000)[1]
        assert "No set" in prom(*listing, option, (count - 1) / 1000)[1]
    assert "--classes" in prom("list", "--classes", 10**9)[2]


@pytest.mark.parametrize("name", ["prom-mobilenetv3-small", "prom-mobilenetv4-small"])
def test_the_plan_holds_for_heads_that_flatten_late(prom, name):
    labels = [f"flower {n:02}" for n in range(5)]
    save_packed(zoo.load(name, num_classes=5), "tuned.safetensors", labels=labels, **PHOTO)
    wanted = figures(prom, "info", "tuned.safetensors", suffix="_with_fixed_scales")
    planned = figures(prom, "list", name, "--image-size", 24, "--classes", 5)
    assert planned == pytest.approx(wanted, rel=0.01)


def test_a_model_that_has_no_c_folder_has_no_budget(prom):
    save_packed(small_network(nn.Softshrink()), "model.safetensors", **PHOTO)
    assert figures(prom, "info", "model.safetensors") == (None, None)
    assert "flash" not in prom("info", "model.safetensors")[1]
