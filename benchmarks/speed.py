"""The engine's lead over the fastest int8 form of the same network, for any architectures.

    pip install --no-deps openvino nncf psutil pydot tabulate
    python -m benchmarks.speed NAME ... [--terms 3] [--avx2]

A name is as in sweep.py. The weights are random, the scales are fixed, and the time is the CPU time
of one thread for one 224 px image. With several terms, every layer but the first has input factors.
The peers are the four forms in int8.py. --avx2 keeps the engine and OpenVINO to AVX2. It leaves out
ONNX Runtime, which has no such switch.
"""

import argparse
import logging
import os
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import torch

from benchmarks import int8
from benchmarks.inference import SIZE, milliseconds, settled
from benchmarks.sweep import fix_scales
from lightning_prom import Scheme, convert, save_packed
from lightning_prom.layers import quantized_layers
from lightning_prom.models.architectures import build
from lightning_prom.runtime import Model

ROUNDS = 3


def packed(name: str, terms: int, folder: Path) -> Path:
    network, path = convert(build(name, 1000), Scheme(terms=terms)), folder / "prom.safetensors"
    for _, layer in [*quantized_layers(network)][1:]:
        if layer.input_factors is not None:
            layer.input_factors.uniform_(0.5, 2)
    fix_scales(save_packed(settled(network), path, input_size=SIZE), torch.randn(1, *SIZE))
    return path


def times_of(name: str, terms: int, on_avx2: bool, folder: Path) -> dict[str, float]:
    torch.manual_seed(0)
    folder.mkdir(parents=True, exist_ok=True)
    forms = int8.fast_forms(settled(build(name, 1000)), folder)
    if on_avx2:
        del forms["ONNX Runtime"]
    forms["Engine"] = Model(packed(name, terms, folder), kernels="avx2" if on_avx2 else None)
    runners = {form: lambda x, run=run: run(x.numpy()) for form, run in forms.items()}
    return milliseconds(runners, 1, ROUNDS, time.process_time)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--terms", type=int, default=1)
    parser.add_argument("--avx2", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder for the prepared models")
    options = parser.parse_args()
    if options.avx2:
        os.environ["ONEDNN_MAX_CPU_ISA"] = "AVX2"
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)

    print("| Network | Engine, ms | Fastest peer | Its ms | Lead |\n|---|---:|---|---:|---:|")
    leads = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names:
            folder = (options.keep or Path(scratch)) / name
            times = times_of(name, options.terms, options.avx2, folder)
            own, peer = times.pop("Engine"), min(times, key=times.__getitem__)
            leads.append(times[peer] / own)
            row = f"| {name} | {own:.2f} | {peer} | {times[peer]:.2f} | {leads[-1]:.2f}× |"
            print(row, flush=True)
    print(f"\nThe median lead is {statistics.median(leads):.2f}×, and the least {min(leads):.2f}×.")


if __name__ == "__main__":
    main()
