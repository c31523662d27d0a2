"""Five epochs of `prom fit`: from the bundled weights, from a float network, and from scratch.

python -m benchmarks.fine_tuning FOLDER [--variant NAME] [--starts zoo float scratch] [--record]

The float network gets a row for each of --float-rates. If FOLDER has the flower photos, --record
writes the mean into the registry as the bundled set's `flowers_accuracy`.
"""

import argparse
import contextlib
import io
import statistics
import tempfile
from dataclasses import replace

import zoo
from zoo.cli.fit import fit
from zoo.cli.process import tuned_and_quiet
from zoo.filenames import LAST
from zoo.registry import VARIANTS, read_sets

STARTS = ("zoo", "float", "scratch")


def last_top1(settings: dict[str, object], *more: str) -> float:
    """Of a run of `prom fit`, as a fraction. The best epoch's would be chosen by those photos."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        options = [f"--{name}={value}" for name, value in settings.items() if value is not None]
        return zoo.load(fit([*options, *more, f"--out={folder}"]) / LAST).info.accuracy


def final_top1(options: argparse.Namespace, start: str, seed: int, **settings: float) -> float:
    source = {
        "zoo": {"weights": options.variant},
        "float": {"weights": options.float, "float": "true"},
        "scratch": {"model": options.variant},
    }[start]
    run = {"data": options.root, "image-size": options.image_size, "seed_everything": seed}
    return 100 * last_top1(source | run | {"epochs": 5} | settings)


def report(options: argparse.Namespace, start: str, **settings: float) -> float:
    """Prints a row of the table, and returns its mean."""
    results = [final_top1(options, start, seed, **settings) for seed in options.seeds]
    name = ", ".join([start, *(f"{key} {value:g}" for key, value in settings.items())])
    each = ", ".join(f"{result:.1f}" for result in results)
    print(f"| {name} | {statistics.mean(results):.1f}% | {each} |", flush=True)
    return statistics.mean(results)


def record(name: str, accuracy: float) -> None:
    """Beside the hash of the weights that were measured, or not at all."""
    variant, _, tag = name.partition(":")
    weights = next(each for each in VARIANTS[variant].weights if tag in ("", each.tag))
    if weights.sha256 not in {each.sha256 for each in read_sets(variant)}:
        raise SystemExit(f"{name} was replaced while it was measured. Run this again.")
    print(f"Recorded in {replace(weights, flowers_accuracy=round(accuracy, 4)).save(variant)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root")
    parser.add_argument("--variant", default="prom-mobilenetv3-large")
    parser.add_argument("--image-size", type=int)
    parser.add_argument("--starts", nargs="+", choices=STARTS, default=STARTS)
    parser.add_argument("--float", default="timm/mobilenetv3_large_100.ra_in1k")
    parser.add_argument("--float-rates", nargs="+", type=float, default=(1e-3, 3e-4))
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    if options.record and options.image_size:
        parser.error("the registry's figure is at the weights' own size")
    for start in options.starts:
        for settings in [{"lr": lr} for lr in options.float_rates] if start == "float" else [{}]:
            mean = report(options, start, **settings)
        if options.record and start == "zoo":
            record(options.variant, mean / 100)


if __name__ == "__main__":
    with tuned_and_quiet():
        main()
