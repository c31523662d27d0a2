"""How far the engine is from this machine's limits, for each kind of layer.

    python benchmarks/floors.py PACKED_FILE ...

Two limits are measured on one thread: the rate of int8 multiply-adds in a loop that touches no
memory, and the rate of copying an array of a given size. A layer can be no faster than its
multiply-adds at the first rate, nor than reading its input and writing its output at the second.
Its floor is the longer of the two. Needs `cc` and an x86 CPU with AVX2.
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

from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.native import Storage
from lightning_prom.runtime.op_types import Layer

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
def seconds_to_move(size: int) -> float:
    """Half of the bytes are read and half are written, in whichever cache holds that many."""
    source, target = np.ones((2, size // 2), np.uint8)
    return min(timeit.repeat(partial(np.copyto, target, source), number=5, repeat=20)) / 5


def kind_of(operation: object, pixels: int) -> str:
    if not isinstance(operation, Layer) or pixels == 1:
        return "Pooling and the last layer"
    if operation.size[0] == 1:
        return "1×1, maps above 14 px" if pixels > 14 * 14 else "1×1, smaller maps"
    if operation.groups == 1:
        return "Stem"
    return "Depthwise" if operation.groups == operation.inputs else "Grouped"


def cells(path: Path, peak: float) -> dict[str, str]:
    """For each kind of layer, its time in ms, and its floor as a share of that."""
    program = Runner(read_network(container.read(path), path).steps, Backend(None, 1)).program
    image, plan = np.random.default_rng(0).standard_normal(SHAPE, np.float32), program.plan(SHAPE)
    times = np.median([program.seconds_per_operation(image) for _ in range(100)], axis=0)
    sizes = {
        value: math.prod(plan.shapes[value])
        * (1 if plan.in_c.values[n].storage == Storage.CODES else 4)
        for value, n in program.numbers.items()
    }
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for value, work, taken in zip(program.ops, plan.multiply_adds, times, strict=True):
        operation = program.ops[value]
        floor = max(work / peak, seconds_to_move(sizes[operation.input] + sizes[value]))
        totals[kind_of(operation, math.prod(plan.shapes[value][1:]))] += (taken, floor)
    totals["All"] = sum(totals.values())
    return {
        kind: f"{1000 * taken:.2f} ({floor / taken:.0%})" for kind, (taken, floor) in totals.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    files = parser.parse_args().files
    with tempfile.TemporaryDirectory() as folder:
        peak = peak_multiply_adds(Path(folder))
    columns = [cells(path, peak) for path in files]
    print(f"The peak is {peak / 1e9:.0f} billion multiply-adds a second.\n")
    print(f"| Layers | {' | '.join(map(str, files))} |\n|---|{'---:|' * len(files)}")
    for kind in dict.fromkeys(kind for column in columns for kind in column):
        print(f"| {kind} | {' | '.join(column.get(kind, '') for column in columns)} |")


if __name__ == "__main__":
    main()
