"""How far the engine is from this machine's limits, for each kind of layer.

    python benchmarks/floors.py [VARIANT ...]

Two limits are measured on one thread: the rate of int8 multiply-adds in a loop that touches no
memory, and the rate of copying an array of a given size. A layer can be no faster than its
multiply-adds at the first rate, nor than reading its input and writing its output, as float32, at
the second. Its floor is the longer of the two. Needs `cc` and an x86 CPU with AVX2.
"""

import argparse
import math
import subprocess
import tempfile
import timeit
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import numpy as np

import zoo
from lightning_prom import save_packed
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import read_network
from lightning_prom.runtime.operations import Convolution, shapes_of
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.steps import IMAGE

VARIANTS = (
    "prom-mobilenetv2-1.0",
    "prom-mobilenetv2-1.5",
    "prom-regnetx-400mf",
    "prom-resnext50-32x4d",
)
SHAPE = (3, 224, 224)

PEAK_LOOP = r"""
#include <stdio.h>
#include <time.h>
#ifdef __AVX512VNNI__
#define PRODUCTS 64
#define STEP(n) "vpdpbusd %zmm14, %zmm15, %zmm" #n "\n"
#else
#define PRODUCTS 32
#define STEP(n) "vpmaddubsw %ymm14, %ymm15, %ymm13\n vpaddw %ymm13, %ymm" #n ", %ymm" #n "\n"
#endif
int main(void) {
    const clock_t start = clock();
    for (long i = 0; i < 50000000; i++)
        __asm__ volatile(STEP(0) STEP(1) STEP(2) STEP(3) STEP(4) STEP(5) STEP(6) STEP(7) STEP(8)
                         STEP(9) STEP(10) STEP(11));
    const clock_t taken = clock() - start;
    printf("%g", 50000000. * 12 * PRODUCTS * CLOCKS_PER_SEC / taken);
}
"""


def peak_multiply_adds(folder: Path) -> float:
    """In a second."""
    command = ["cc", "-O2", "-march=native", "-xc", "-", "-o", folder / "peak"]
    subprocess.run(command, input=PEAK_LOOP.encode(), check=True)
    return max(float(subprocess.check_output(folder / "peak")) for _ in range(3))


@cache
def seconds_to_move(floats: int) -> float:
    """Half of them are read and half are written, in whichever cache holds that many."""
    source, target = np.ones((2, floats // 2), np.float32)
    return min(timeit.repeat(partial(np.copyto, target, source), number=5, repeat=20)) / 5


def kind_of(operation: object, pixels: int) -> str:
    if not isinstance(operation, Convolution) or pixels == 1:
        return "Pooling and the last layer"
    if operation.rows.size == 1:
        return "1×1, maps above 14 px" if pixels > 14 * 14 else "1×1, smaller maps"
    if operation.groups == 1:
        return "Stem"
    return "Depthwise" if operation.groups == operation.inputs else "Grouped"


def print_rows(name: str, folder: Path, peak: float) -> None:
    path = save_packed(zoo.load(name, pretrained=False), folder / "model.safetensors")
    operations, outputs, *_ = read_network(container.read(path), path).steps
    program = Program(operations, [IMAGE], outputs.sources, Backend(None, 1))
    image = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    times = np.median([program.seconds_per_operation(image) for _ in range(50)], axis=0)
    shapes = shapes_of(operations, {IMAGE: SHAPE})
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for operation, taken in zip(operations, times, strict=True):
        read, written = shapes[operation.source], shapes[operation.result]
        each = math.prod(operation.weights.shape[1:]) if isinstance(operation, Convolution) else 0
        work = each * math.prod(written)
        floor = max(work / peak, seconds_to_move(math.prod(read) + math.prod(written)))
        totals[kind_of(operation, math.prod(written[1:]))] += (taken, work, floor)
    for kind, (taken, work, floor) in {**totals, "All": sum(totals.values())}.items():
        figures = f"{1000 * taken:.2f} | {work / taken / 1e9:.0f} | {1000 * floor:.2f}"
        print(f"| {name.removeprefix('prom-')} | {kind} | {figures} | {floor / taken:.0%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=VARIANTS)
    variants = parser.parse_args().variants
    with tempfile.TemporaryDirectory() as folder:
        peak = peak_multiply_adds(Path(folder))
        print(f"The peak is {peak / 1e9:.0f} billion multiply-adds a second.\n")
        print("| Network | Layers | ms | Billions a second | Floor, ms | Floor / time |")
        print("|---|---|---:|---:|---:|---:|")
        for name in variants:
            print_rows(name, Path(folder), peak)


if __name__ == "__main__":
    main()
