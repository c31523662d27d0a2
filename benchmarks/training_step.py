"""Time a PROM training step beside float and Brevitas, and compare their peak memory.

python benchmarks/training_step.py
"""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import torch
import torch.nn.functional as F
from torch import nn

from lightning_prom import convert
from lightning_prom.models.architectures import build
from zoo.cli.process import keep_freed_memory

BATCH, SIDE, CLASSES = 64, 64, 200


def with_brevitas(model: nn.Module) -> nn.Module:
    """2-bit pointwise weights, and int8 for all other weights and all inputs."""
    from brevitas import nn as qnn
    from brevitas.quant import Int8ActPerTensorFloat, Int8WeightPerChannelFloat

    shared = {"weight_quant": Int8WeightPerChannelFloat, "input_quant": Int8ActPerTensorFloat}
    for name, old in list(model.named_modules()):
        if isinstance(old, nn.Conv2d):
            shape = (old.in_channels, old.out_channels, old.kernel_size, old.stride, old.padding)
            bits = 2 if old.kernel_size == (1, 1) else 8
            options = {"groups": old.groups, "bias": False, "weight_bit_width": bits}
            model.set_submodule(name, qnn.QuantConv2d(*shape, **options, **shared))
        elif isinstance(old, nn.Linear):
            model.set_submodule(name, qnn.QuantLinear(old.in_features, old.out_features, **shared))
    return model


METHODS = {"float": lambda model: model, "PROM": convert, "Brevitas": with_brevitas}


def make_step(method: str, width: str) -> Callable[[], None]:
    model = METHODS[method](build(f"prom-mobilenetv2-{width}", CLASSES))
    model = model.to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    images = torch.randn(BATCH, 3, SIDE, SIDE).contiguous(memory_format=torch.channels_last)
    labels = torch.randint(CLASSES, (BATCH,))

    def step() -> None:
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()

    return step


def median_seconds(width: str, rounds: int) -> dict[str, float]:
    """The methods take turns, so that a change in the machine's load hits all alike."""
    steps = {method: make_step(method, width) for method in METHODS}
    times: dict[str, list[float]] = {method: [] for method in METHODS}
    for _ in range(2 + rounds):
        for method, step in steps.items():
            start = time.perf_counter()
            step()
            times[method].append(time.perf_counter() - start)
    return {method: statistics.median(values[2:]) for method, values in times.items()}


def peak_megabytes(method: str, width: str) -> float:
    """How far building the model and two steps raise the peak resident memory of a new process."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    step = make_step(method, width)
    step()
    step()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds, widths = parser.parse_args().rounds, ("1.0", "1.5")

    # First, because a child process starts from its parent's peak.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1
    ) as pool:
        jobs = {
            (m, w): pool.submit(peak_megabytes, m, w) for w in widths for m in ("float", "PROM")
        }
    keep_freed_memory()
    print(f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    print("| Width | Float | PROM | Brevitas | PROM / float | Brevitas / PROM | Peak memory |")
    print("|---|---|---|---|---|---|---|")
    for width in widths:
        base, prom, brevitas = median_seconds(width, rounds).values()
        memory = [jobs[method, width].result() for method in ("PROM", "float")]
        cells = [f"{1000 * seconds:.0f} ms" for seconds in (base, prom, brevitas)]
        cells += [f"{prom / base:.2f}", f"{brevitas / prom:.2f}"]
        cells += [f"{memory[0]:.0f} / {memory[1]:.0f} MB = {memory[0] / memory[1]:.2f}"]
        print(f"| {width} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
