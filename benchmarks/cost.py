"""The paper's variants: computed cost and real file beside its figures, and estimate_cost's speed.

python benchmarks/cost.py
"""

import tempfile
import time
from pathlib import Path

import zoo
from lightning_prom import estimate_cost, save_packed
from zoo.registry import VARIANTS


def main() -> None:
    largest = zoo.load("prom-resnext101-32x8d", pretrained=False)
    for call in ("first", "second"):
        start = time.perf_counter()
        estimate_cost(largest)
        print(f"estimate_cost on ResNeXt-101, {call} call: {time.perf_counter() - start:.2f} s")

    print("| Variant | MB | µJ at 45 nm | µJ at 7 nm | File, MB | File / paper's size |")
    print("|---|---|---|---|---|---|")
    labels = [f"class number {index}" for index in range(1000)]
    for name, variant in VARIANTS.items():
        if variant.paper is None:
            continue
        with tempfile.TemporaryDirectory() as folder:
            model = zoo.load(name, pretrained=False)
            size = save_packed(model, Path(folder, "model"), labels=labels).stat().st_size / 1e6
        ours, paper = variant.cost, variant.paper
        print(
            f"| {name} | {ours.size_mb:.2f} ({paper.size_mb:.2f}) "
            f"| {ours.energy_uj_45nm:.1f} ({paper.energy_uj_45nm}) "
            f"| {ours.energy_uj_7nm:.1f} ({paper.energy_uj_7nm}) "
            f"| {size:.2f} | {size / paper.size_mb:.2f} |"
        )


if __name__ == "__main__":
    main()
