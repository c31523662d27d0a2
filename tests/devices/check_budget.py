"""Compares the flash and the RAM that a C folder states with the linker's, for a Cortex-M4.

    python -m tests.devices.check_budget [NETWORK ...]

A linker knows nothing of the stack. Its RAM is taken with the stated stack, and a run in the
emulator of benchmarks/cycles.py must fit into that.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import torch
from torch import nn

from benchmarks.cycles import CORES, build_emulator, build_firmware, measure
from lightning_prom import Scheme, convert, save_packed
from lightning_prom.export.c_folder.budget import budget_of
from lightning_prom.models.architectures import build, find_head
from lightning_prom.runtime import container
from lightning_prom.runtime.model import read_network

TOLERANCE = 0.05


def tiny(channels, *middle):
    layers = nn.Conv2d(channels, 8, 3, padding=1), nn.ReLU(), *middle, nn.Conv2d(8, 16, 1)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 5))


# The network, its input, its terms, and whether its scales are fixed. Three channels mean photos.
CASES = {
    "tiny": (lambda: tiny(3), (3, 16, 16), 1, True),
    "tiny-unfixed": (lambda: tiny(3), (3, 16, 16), 1, False),
    "tiny-mixed": (lambda: tiny(3, nn.ConvTranspose2d(8, 8, 2, 2)), (3, 16, 16), 1, True),
    "sensor": (lambda: tiny(6, nn.MaxPool2d((1, 2))), (6, 1, 128), 2, True),
    "sensor-unfixed": (lambda: tiny(6), (6, 1, 128), 1, False),
    "sensor-mixed": (lambda: tiny(6, nn.GroupNorm(1, 8)), (6, 1, 128), 1, True),
    "mobilenetv2": (lambda: build("prom-mobilenetv2-1.0", 1000), (3, 96, 96), 1, True),
    "mobilenetv2-unfixed": (lambda: build("prom-mobilenetv2-0.75", 5), (3, 32, 32), 1, False),
    "mobilenetv3": (lambda: build("torchvision/mobilenet_v3_small", 5), (3, 64, 64), 3, True),
    "regnet": (lambda: build("prom-regnetx-400mf", 5), (3, 48, 48), 1, True),
}


def packed(path, make, shape, terms, is_fixed):
    torch.manual_seed(0)
    network, inputs = convert(make(), Scheme(terms=terms)), torch.rand(20, *shape) * 4 - 2
    torch.optim.swa_utils.update_bn([inputs], network)
    bias = find_head(network).bias.data
    bias[0] = 100  # or fixing the scales of random weights would change classes, and be refused
    photo = {"image_size": shape[1], "mean": [0.5] * 3, "std": [0.25] * 3, "squash": True}
    facts = photo if shape[0] == 3 else {"input_size": shape}
    facts |= {"labels": [f"class {n}" for n in range(len(bias))], "activation": "softmax"}
    save_packed(network.eval(), path, calibrate=inputs if is_fixed else None, **facts)
    return container.read(path)


def is_right(name, folder, emulator):
    file = packed(folder / f"{name}.safetensors", *CASES[name])
    network = read_network(file, name)
    budget = budget_of(network, network.input_size)
    firmware = build_firmware(file, folder / name, f"-O2 {CORES['m4']}")
    found = measure(firmware, emulator, is_m4=True)
    pairs = (budget.flash, found.flash), (budget.ram, found.ram - found.stack + budget.stack)
    cells = (f"{ours:>11,}{theirs:>11,}{ours / theirs - 1:>+8.1%}" for ours, theirs in pairs)
    print(f"{name:<20}{''.join(cells)}{budget.stack:>8,}{found.stack:>8,}", flush=True)
    is_near = all(abs(ours / theirs - 1) <= TOLERANCE for ours, theirs in pairs)
    return is_near and found.stack <= budget.stack


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Left in float")  # as some of the cases are meant to be
    print(f"{'Flash':>31}{'Linker':>11}{'RAM':>19}{'Linker':>11}{'Stack':>16}{'Used':>8}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        emulator = build_emulator(folder)
        wrong = [name for name in sys.argv[1:] or CASES if not is_right(name, folder, emulator)]
    assert not wrong, f"The budget is off for {wrong}. Its constants are in c_folder/budget.py."
