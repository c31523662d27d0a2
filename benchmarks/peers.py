"""The zoo's weights beside float and int8 MobileNets: top-1, bytes, energy and time.

    python -m benchmarks.peers accuracy PHOTOS LISTING   # the peers' top-1, bytes and energy
    python -m benchmarks.peers times                     # of the peers and of every set
    python -m benchmarks.peers docs                      # the docs' tables and their picture

The first two write zoo/peers.json, and then do the third. PHOTOS is a folder of training photos
for calibration. LISTING has a line "path, class" for each test photo. Time on a quiet machine.
Both need `pip install --no-deps openvino nncf psutil pydot tabulate`, which leaves out OpenVINO's
usage reporting.
"""

import argparse
import importlib
import json
import random
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch

from benchmarks import int8
from benchmarks.inference import SIZE, Runner, milliseconds
from benchmarks.sweep import fix_scales
from lightning_prom import estimate_cost
from lightning_prom.cost import CostReport
from lightning_prom.cost.plots import as_png, pareto_figure
from lightning_prom.cost.programs import estimate_program
from lightning_prom.files import write_atomically
from lightning_prom.runtime import Model, container
from lightning_prom.runtime.model import read_network
from lightning_prom.runtime.native import available_kernels
from zoo import load, peers
from zoo.cli import comparing
from zoo.model_files import locate
from zoo.registry import VARIANTS

ROOT = Path(__file__).parents[1]
TEST_PHOTOS = "a sample of {:,} photos from ImageNet's validation set"
CALIBRATION_PHOTOS = 200
ROUNDS = 8
SOURCES = {
    peers.BASELINE: "timm/mobilenetv2_100.ra_in1k",
    "int8 MobileNetV3-Large": "timm/mobilenetv3_large_100.ra_in1k",
    "int8 MobileNetV4-Conv-S": "timm/mobilenetv4_conv_small.e2400_r224_in1k",
}
ONLY_TIMED = {"int8 MobileNetV3-Small": "timm/mobilenetv3_small_100.lamb_in1k"}
SAME_NETWORK = {
    "prom-mobilenetv3-large": "int8 MobileNetV3-Large",
    "prom-mobilenetv4-small": "int8 MobileNetV4-Conv-S",
    "prom-mobilenetv2-1.0:terms": peers.BASELINE,
    "prom-mobilenetv3-small": "int8 MobileNetV3-Small",
}
HEADLINE = (*SAME_NETWORK, "prom-mobilenetv2-1.5")
COLUMNS = (
    *("Model", "Terms", "Input, px", "Top-1", "File, MB"),
    *("Energy, µJ", "With 32-bit sums", "Time", "With fixed scales"),
)
TERMS = f"*Terms* is the most ternary terms in a weight. More than one is {peers.EXTENSION}."


def measure_accuracy(photos: Path, listing: Path, folder: Path) -> dict[str, Any]:
    candidates = sorted(p for p in photos.rglob("*") if p.suffix.lower() in (".jpg", ".jpeg"))
    calibration = random.Random(0).sample(candidates, CALIBRATION_PHOTOS)
    rows = [line.rsplit(",", 1) for line in listing.read_text().splitlines()]
    test = [(listing.parent / path, int(truth)) for path, truth in rows]
    records = {}
    for name in SOURCES:
        (own := folder / name).mkdir()
        records |= scored(name, calibration, test, own)
    return {"measured_on": TEST_PHOTOS.format(len(test)), "peers": records}


def scored(
    name: str, calibration: Sequence[Path], test: Sequence[tuple[Path, int]], folder: Path
) -> dict[str, Any]:
    """The record of a network's most accurate int8 file, and for the baseline its float one."""
    network = load(SOURCES[name])
    read, cost = network.info.preprocessing.array, estimate_cost(network, SIZE)
    images, inputs = [*map(read, calibration)], [(read(path)[None], truth) for path, truth in test]

    def record(format: str, made_by: str, run: int8.Network, path: Path) -> dict[str, Any]:
        priced = cost.priced_as(format)
        accuracy = np.mean([run(image).argmax() == truth for image, truth in inputs])
        print(f"{SOURCES[name]} by {made_by}: {accuracy:.2%}", flush=True)
        return {
            "source": SOURCES[name],
            "made_by": made_by,
            "image_size": SIZE[-1],
            "accuracy": round(float(accuracy), 4),
            "file_mb": path.stat().st_size / 1e6,
            "energy_uj_7nm": priced.energy_uj_7nm,
            "energy_uj_7nm_with_int32_sums": priced.energy_uj_with_int32_sums(7),
        }

    forms = int8.accurate_forms(network, images, folder)
    files = [record("int8", maker, *form) for maker, form in forms.items()]
    best = {name: max(files, key=lambda file: file["accuracy"])}
    if name != peers.BASELINE:
        return best
    plain = folder / int8.FLOAT_FILE
    return {peers.FLOAT: record("float32", "PyTorch", int8.in_onnx_runtime(plain), plain)} | best


def runners_to_time(folder: Path) -> dict[tuple[str, str], Runner]:
    """By a peer's name or a set's hash, and the form. Values affect no time, so noise will do."""

    def on_noise(run: int8.Network, size: Sequence[int] = SIZE) -> Runner:
        batch = torch.randn(1, *size).numpy()
        return lambda _: run(batch)

    runners = {}
    for name, source in (SOURCES | ONLY_TIMED).items():
        (own := folder / name).mkdir()
        forms = int8.fast_forms(load(source), own)
        runners |= {(name, form): on_noise(run) for form, run in forms.items()}
        if name == peers.BASELINE:
            plain = own / int8.FLOAT_FILE
            runners[peers.FLOAT, "ONNX Runtime"] = on_noise(int8.in_onnx_runtime(plain))
            runners[peers.FLOAT, "OpenVINO"] = on_noise(int8.in_openvino(plain))
    for entry in (entry for variant in VARIANTS for entry in peers.sets_of(variant)):
        path, sha256 = locate(entry.full_name)[0], entry.weights.sha256
        model = Model(path, threads=1)
        size = model.preprocessing.input_size
        fix_scales(fixed := shutil.copyfile(path, folder / sha256), torch.randn(1, *size))
        runners[sha256, "default"] = on_noise(model, size)
        runners[sha256, "fixed"] = on_noise(Model(fixed, threads=1), size)
    return runners


def measure_times(folder: Path) -> dict[str, Any]:
    times = milliseconds(runners_to_time(folder), 1, ROUNDS)
    fastest, forms = {}, {}
    for name in (peers.FLOAT, *SOURCES, *ONLY_TIMED):
        own = {form: time for (key, form), time in times.items() if key == name}
        print(f"{name}: {'; '.join(f'{form} {time:.2f} ms' for form, time in own.items())}")
        fastest[name], forms[name] = min((time, form) for form, time in own.items())
    default, fixed = (
        {key: time for (key, form), time in times.items() if form == scales}
        for scales in ("default", "fixed")
    )
    for entry in peers.comparable_sets():
        if peer := SAME_NETWORK.get(entry.name):
            ours = default[entry.weights.sha256], fixed[entry.weights.sha256]
            leads = (f"{fastest[peer] / time:.2f} times as fast ({time:.2f} ms)" for time in ours)
            print(f"{entry.name} against {peer}: {', and with fixed scales '.join(leads)}")

    def relative(times: dict[str, float]) -> dict[str, float]:
        return {key: round(time / fastest[peers.BASELINE], 2) for key, time in times.items()}

    [processor, *_] = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return {
        "timed_on": f"{processor} ({next(iter(available_kernels()))} kernels)",
        "fastest_runtimes": forms,
        "relative_times": relative(default | fastest),
        "relative_times_with_fixed_scales": relative(fixed),
    }


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---|" + "---:|" * (len(header) - 1), *lines[1:]])


def shown(value: object, form: str = "{}") -> str:
    return "–" if value is None else form.format(value)


def cost_of(entry: peers.Set) -> CostReport:
    file = container.read(path := locate(entry.full_name)[0])
    network = read_network(file, path)
    return estimate_program(file, network.steps, network.input_size)


def cells(
    figures: peers.Figures, terms: int | None, with_int32_sums: float, fixed_time: float | None
) -> dict[str, str]:
    """Each column's cell."""
    return dict(zip(peers.HEADER, figures.cells(), strict=True)) | {
        "Terms": shown(terms),
        "With 32-bit sums": f"{with_int32_sums:.2f}",
        "With fixed scales": shown(fixed_time, "{:.2f}×"),
    }


def rows_by_name() -> dict[str, dict[str, str]]:
    rows = {}
    for name, peer in peers.PEERS.items():
        energy = peers.MEASURED["peers"][name]["energy_uj_7nm_with_int32_sums"]
        rows[name] = cells(peer, None, energy, peer.relative_time if name in SOURCES else None)
    for entry in sorted(peers.comparable_sets(), key=lambda entry: entry.terms == 1):
        figures = entry.figures._replace(name=f"`{entry.name}`")
        time = peers.relative_time_with_fixed_scales(entry.weights.sha256)
        energy = cost_of(entry).energy_uj_with_int32_sums(7)
        rows[entry.name] = cells(figures, entry.terms, energy, time)
    return rows


def comparison(rows: Sequence[dict[str, str]], columns: Sequence[str], legend: str) -> str:
    return f"{table(columns, ([row[column] for column in columns] for row in rows))}\n\n{legend}"


def comparisons() -> dict[str, str]:
    """The README's short table, and the whole one."""
    rows = rows_by_name()
    chosen = [rows[name] for name in (*SOURCES, *HEADLINE) if name in rows]
    columns = [name for name in COLUMNS if name not in ("Input, px", "With 32-bit sums")]
    short = (
        f"{TERMS} Top-1 is on {peers.PHOTOS}, which is easier than the whole set. Energy is an "
        f"estimate from operation counts, at 7 nm. {peers.TIME} Each int8 network has fixed "
        "scales, and the best top-1 and the best time that we got from ONNX Runtime or OpenVINO."
    )
    whole = (
        f"{TERMS} Top-1 is on {peers.PHOTOS}. {peers.EASIER} {peers.ENERGY} {peers.TIME} "
        f"{peers.BEST_FORMS} They always have fixed scales, and a size leaves out OpenVINO's XML."
    )
    return {
        "headline": comparison(chosen, columns, short),
        "peers": comparison([*rows.values()], COLUMNS, whole),
    }


def origins() -> dict[str, str]:
    """Where the sets and the int8 peers come from."""
    sets = (
        (
            f"`{entry.name}`",
            str(entry.terms),
            shown(entry.weights.teacher, "`{}`"),
            shown(entry.weights.teacher_accuracy, "{:.1%}"),
            shown(entry.weights.flowers_accuracy, "{:.1%}"),
            shown(entry.weights.cpu_hours, "{:.1f}"),
        )
        for entry in peers.comparable_sets()
    )
    made, fastest = peers.MEASURED["peers"], peers.MEASURED["fastest_runtimes"]
    files = ((n, f"`{s}`", made[n]["made_by"], shown(fastest.get(n))) for n, s in SOURCES.items())
    header = ("Model", "Terms", "Teacher", "Teacher's top-1", "Flowers", "CPU hours")
    return {
        "sets": table(header, sets),
        "int8": table(("Model", "Weights", "Most accurate by", "Fastest in"), files),
    }


def refreshed(page: str) -> str:
    """The page with a new table between each <!-- NAME --> and <!-- /NAME -->."""
    for name, text in (comparisons() | origins()).items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        if start in page:
            page = f"{page.partition(start)[0]}{start}\n{text}\n{end}{page.partition(end)[2]}"
    return page


def write_docs() -> None:
    for page in (ROOT / "README.md", ROOT / "docs/benchmarks.md"):
        write_atomically(page, refreshed(page.read_text("utf-8")).encode())
    write_atomically(ROOT / "docs/pareto.png", as_png(pareto_figure(comparing.zoo_points())))
    print(comparisons()["peers"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    modes = parser.add_subparsers(dest="mode", required=True)
    accuracy = modes.add_parser("accuracy")
    accuracy.add_argument("photos", type=Path)
    accuracy.add_argument("listing", type=Path)
    modes.add_parser("times")
    modes.add_parser("docs")
    options = parser.parse_args()

    onnxruntime.set_default_logger_severity(3)  # errors only
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    record = json.loads(peers.RECORD.read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        if options.mode == "accuracy":
            record |= measure_accuracy(options.photos, options.listing, Path(folder))
        elif options.mode == "times":
            record |= measure_times(Path(folder))
    write_atomically(peers.RECORD, json.dumps(record, indent=2).encode() + b"\n")
    importlib.reload(peers)
    write_docs()


if __name__ == "__main__":
    main()
