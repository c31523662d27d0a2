"""The commands read a file's cost from its program, and agree with `estimate_cost`."""

import json

import pytest

from lightning_prom import Scheme, estimate_cost, save_packed
from tests.export.engine.support import ready
from tests.export.tasks import UNet

FACTS = {"image_size": (12, 20), "mean": [0] * 3, "std": [1] * 3, "squash": True}


@pytest.mark.parametrize("facts", [{}, FACTS])
def test_a_file_with_a_program_needs_no_network_to_be_priced_and_timed(prom, facts):
    network = ready(UNet(), Scheme(exclude=["backbone.low"]))
    path = save_packed(network, "model.safetensors", **facts)
    own = estimate_cost(network, (3, 12, 20) if facts else (3, 224, 224))
    info = json.loads(prom("info", path, "--format", "json")[1])
    assert (info["size_mb"], info["energy_uj_7nm"]) == (own.size_mb, own.energy_uj_7nm)
    cost = json.loads(prom("cost", path, "--image-size", 16, "--format", "json")[1])
    cost = {key: value for key, value in cost.items() if not key.startswith(("flash", "ram"))}
    assert cost == {"model": str(path), **estimate_cost(network, (3, 16, 16)).to_dict()}
    assert "Use images of the size" in prom("cost", path, "--image-size", 10)[2]
    timed = prom("benchmark", path, "--image-size", 8, "--seconds", 0, "--layers")
    assert (timed[0], "concatenate" in timed[1]) == (0, True)
