"""Files with correct checksums and wrong programs. `make test-sanitize` fuzzes for longer."""

import contextlib
import json
import os
import random
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_prom import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.export.packing.checksums import with_checksums
from lightning_prom.models.description import Description
from lightning_prom.runtime import Model, container
from lightning_prom.runtime.outputs import leaves
from tests.export.engine.support import KERNELS, ready, small_network
from tests.export.tasks import Detector, UNet
from tests.export.test_networks import C2f, convnext
from tests.support import resealed

ROUNDS = int(os.environ.get("PROM_FUZZ_ROUNDS", 150))
RESIZINGS = ("nearest", "nearest_exact", "bilinear", "bilinear_aligned")
ODDITIES = [None, True, -1, 0, 1, 2, 3, 7, 0.5, 2**31, 2**64, 10**400, "", "same", [], {}, [1, 1]]


@pytest.fixture(scope="module")
def content():
    """Its steps: conv, max_pool, conv (depthwise), conv (ternary), average, linear."""
    return pack(small_network(), Description())


def run(content, shape=(3, 12, 9), kernels=None):
    Path("model").write_bytes(content)
    return Model("model", kernels=kernels)(np.random.default_rng(0).normal(size=(1, *shape)))


def step(number, **entries):
    return lambda _, metadata: metadata["program"]["steps"][number - 1].update(entries)


def appended(**entries):
    return lambda _, metadata: metadata["program"]["steps"].append(entries)


def extended(*steps, output=None):
    def change(_, metadata):
        metadata["program"]["steps"] += steps
        metadata["program"]["output"] = output or len(metadata["program"]["steps"])

    return change


def tensor(name, value):
    return lambda tensors, _: tensors.update({name: value})


FAULTS = {
    "step 1 .* input must be .* from 0 to 0": step(1, input=1),
    "peak must be": step(1, peak=0),
    "add must be": step(3, add=-1),
    "cannot add": step(4, add=3),
    "adds a flat value": step(6, add=4),
    "needs a flat input": step(6, input=4),
    "takes 10 channels": step(3, input=0),
    "stride must be .* not 0": step(1, stride=[0, 1]),
    "dilation must be .* to 4096": step(1, dilation=[1, 2**31]),
    "padding must be 4 numbers": step(1, padding=[1, 1]),
    "at most half": step(2, padding=[2, 0, 0, 0]),
    "pool's padding": step(2, padding="same"),
    "64 times its stride": step(2, size=[4096, 4096], stride=[1, 1], padding=[2048] * 4),
    "num_classes must be": lambda _, metadata: metadata.update(num_classes=10**10),
    "'10' or its norm gives a NaN": tensor("10.bias", torch.full((7,), torch.inf)),
    "'0' has no float weights": lambda t, m: (
        step(1, float=True)(t, m),
        t.update({"0.weight": t["0.codes"]}),
    ),
    "cannot form 3 groups": step(3, groups=3),
    "too large": step(1, padding=[4096] * 4, stride=[1, 1]),
    "not one of its layers": step(1, layer="absent"),
    "needs 4 axes": step(1, layer="10"),
    "lacks the tensor absent": step(1, slope="absent"),
    "'unheard'.*Upgrade": step(1, op="unheard"),
    "gate.*Upgrade": step(1, gate=1),
    "one factor for each": appended(op="gate", input=1, by=4),
    "its output must be": lambda _, metadata: metadata["program"].update(output=0),
    "number of its steps": lambda _, m: m["program"].update(steps=[{"op": "average"}] * 10_001),
    "not one float for each": tensor("1.running_var", torch.ones(9)),
    "from −127 to 127": tensor("0.codes", torch.full((10, 3, 3, 3), -128, dtype=torch.int8)),
    "need 40 bytes": tensor("6.codes", torch.zeros(39, dtype=torch.uint8)),
    "with must be": appended(op="add", input=1, **{"with": 7}),
    "cannot add maps": appended(op="add", input=3, **{"with": 4}),
    "cannot concatenate": appended(op="concatenate", input=1, **{"with": 4}),
    "like must be": appended(op="nearest", input=1, like=-1),
    "factor must be .* to 4096": appended(op="bilinear", input=1, factor=[2**31, 1]),
    "'nearest' got .* too small": appended(op="nearest", input=1, factor=[0, 0]),
    "'nearest' got .* too large": appended(op="nearest", input=1, factor=[4096, 4096]),
    "chooses the channel 10 of 10": appended(op="select", input=1, channels=10, chosen=[10]),
    "takes 11 channels": appended(op="select", input=1, channels=11, chosen=[10]),
    "'pad' got .* needs others": appended(op="pad", input=1, ends=[5, 0, 0, 0], border="reflect"),
    "'regroup' got .* needs others": appended(op="regroup", input=1, sizes=[201]),
    "needs as many numbers": appended(op="constant", sizes=[9, 9, 9], values=1),
    "a list is not one float": appended(op="scale", input=1, channels=10, times=[1, 2]),
    "cannot make 3 groups": appended(op="group_norm", input=1, groups=3, epsilon=0),
    "gaps.*Upgrade": step(1, gaps=[1, 1]),
    "identities' channels": extended(*[{"op": "identity", "input": 1, "channels": 10**5}] * 9000),
    "has been rearranged": extended({"op": "swap", "inputs": [1], "axes": [2, 3]}, {"op": "silu"}),
    "maps that have been rearranged": extended(
        *({"op": "join", "inputs": [n, n], "axes": [1]} for n in range(6, 99))
    ),
    "an axis must be": extended({"op": "permute", "inputs": [1], "axes": [0, 99]}),
    "number of its axes": extended({"op": "swap", "inputs": [1], "axes": [0]}),
    "Step 7 cannot reshape": extended({"op": "reshape", "inputs": [1], "sizes": [[10**9] * 8]}),
    "more than 8 deep": extended(output=json.loads("[" * 50 + "1" + "]" * 50)),
    "number of its outputs": extended(output=[1] * 10_001),
    "no activation 'tanh'": lambda _, metadata: metadata.update(activation="tanh"),
    "list of strings": lambda _, metadata: metadata.update(labels=[1] * 7),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(content, cause):
    with pytest.raises(PROMError, match=cause):
        run(resealed(FAULTS[cause])(content))


def test_a_huge_foreign_file_is_refused_from_its_header(monkeypatch):
    size = 6 * 10**9
    header = json.dumps({"w": {"dtype": "U8", "shape": [size], "data_offsets": [0, size]}}).encode()
    with Path("model").open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + header)
        file.truncate(file.tell() + size)  # which takes no room on the disk
    monkeypatch.delattr(container, "parse")  # it gets the whole content
    with pytest.raises(PROMError, match="not one that save_packed wrote"):
        Model("model")


def mutate(value, rng):
    """Replaces or removes one entry, somewhere inside."""
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if isinstance(value[key], dict | list) and value[key] and rng.random() < 0.9:
        mutate(value[key], rng)
    elif rng.random() < 0.2:
        del value[key]
    else:
        value[key] = json.loads(json.dumps(rng.choice(ODDITIES)))


def test_altered_programs_run_or_are_refused(content):
    rng, ran = random.Random(0), 0
    alter = resealed(lambda _, m: mutate(m[rng.choice(["program", "program", "layers"])], rng))
    for _ in range(ROUNDS):
        with contextlib.suppress(PROMError):
            ran += all(output.size > 0 for output in leaves(run(alter(content))))
    assert 0 < ran < ROUNDS


@pytest.mark.parametrize("network", [UNet, Detector, C2f, convnext])
def test_altered_programs_of_maps_run_or_are_refused(network):
    content, rng, ran = pack(ready(network()), Description()), random.Random(0), 0
    alter = resealed(lambda _, metadata: mutate(metadata["program"], rng))
    for _ in range(ROUNDS):
        with contextlib.suppress(PROMError):
            run(alter(content), (3, 12, 8))
            ran += 1
    assert 0 < ran < ROUNDS


def test_altered_tables_of_tensors_run_or_are_refused(content):
    """No checksum covers the types, shapes and offsets."""
    rng, refused, end = random.Random(0), 0, 8 + int.from_bytes(content[:8], "little")
    for _ in range(ROUNDS):
        mutate(header := json.loads(content[8:end]), rng)
        text = json.dumps(header).encode()
        try:
            run(len(text).to_bytes(8, "little") + text + content[end:])
        except PROMError:
            refused += 1
    assert refused > ROUNDS / 2


def random_file(rng):
    """Steps whose channels fit, wired as no exporter would, with the shape of their image."""
    steps, tensors, layers, channels = [], {}, {}, [rng.randint(1, 20)]
    others = ["max_pool", "average", rng.choice(["gate", "sigmoid", "hardswish"])]
    others += [rng.choice(["add", "concatenate", "identity"]), rng.choice(RESIZINGS)]
    is_fixed = rng.random() < 0.5

    def numbers(count, *choices):
        return [rng.choice(choices) for _ in range(count)]

    for name in map(str, range(rng.randint(1, 5))):
        source = rng.randrange(len(channels))
        entry = {"op": rng.choice(["conv"] * 4 + others), "input": source}
        width, size = channels[source], numbers(2, 1, 1, 2, 3, 3, 5, 9)
        if entry["op"] == "max_pool":
            padding = [rng.randint(0, side // 2) for side in size for _ in range(2)]
            entry |= {"size": size, "stride": numbers(2, 1, 2, 4096), "padding": padding}
        elif entry["op"] == "gate":
            entry["by"] = rng.randrange(len(channels))
        elif entry["op"] in ("add", "concatenate"):
            entry["with"] = rng.choice([source, rng.randrange(len(channels))])
            width += channels[entry["with"]] * (entry["op"] == "concatenate")
        elif entry["op"] == "identity":
            entry["channels"] = width
        elif entry["op"] in RESIZINGS and rng.random() < 0.5:
            entry["like"] = rng.randrange(len(channels))
        elif entry["op"] in RESIZINGS:
            entry |= {"factor": numbers(2, 0, 1, 1, 2, 3), "extra": numbers(2, 0, 1, 7)}
        elif entry["op"] == "conv" and rng.random() < 0.15:
            entry |= {"op": "conv_transpose", "layer": name, "gaps": numbers(2, 0, 1, 2)}
            entry["padding"], width = numbers(4, 0, 1, 2, 11), rng.randint(1, 20)
            tensors[f"{name}.weight"] = torch.randn(channels[source], width, *size)
        elif entry["op"] == "conv":
            groups = rng.choice([1, width, *(n for n in (2, 3) if width % n == 0)])
            inputs, width = width // groups, rng.choice([width, groups * rng.randint(1, 4)])
            entry |= {"layer": name, "groups": groups, "padding": "same"}
            if rng.random() < 0.4:
                entry |= {"stride": numbers(2, 1, 2, 3, 4096), "dilation": numbers(2, 1, 1, 2)}
            if rng.random() < 0.4:
                entry["padding"] = numbers(4, 0, 1, 2, 11)
            if width in channels and rng.random() < 0.3:
                entry["add"] = rng.choice([n for n, c in enumerate(channels) if c == width])
            shape, largest = [width, inputs, *size], rng.choice([1, 127])
            layers[name] = {"rule": "int8", "shape": shape}
            tensors[f"{name}.codes"] = torch.randint(-largest, largest + 1, shape, dtype=torch.int8)
            tensors[f"{name}.scale"] = torch.tensor(numbers(1, 1.0, 1.0, -1e38, 0.0, 1e38))
            entry["slope"] = rng.choice([0, 0, 1, -0.5, 3])
        if is_fixed and rng.random() < 0.9:
            entry["peak"] = rng.choice([1e-5, 1, 300, 1e30])
        steps.append(entry)
        channels.append(width)
    program = {"steps": steps, "output": rng.randint(1, len(steps))}
    metadata = {"layers": layers, "program": program, "labels": None, "preprocessing": None}
    shape = channels[0], rng.randint(1, 20), rng.randint(1, 20)
    return with_checksums(tensors, metadata), shape, channels[program["output"]]


@pytest.mark.parametrize("kernels", KERNELS)
def test_random_programs_run_or_are_refused(kernels):
    rng, ran = random.Random(0), 0
    for _ in range(ROUNDS):
        content, shape, channels = random_file(rng)
        with contextlib.suppress(PROMError):
            assert run(content, shape, kernels).shape[1] == channels
            ran += 1
    assert ran > ROUNDS / 3
