"""The zoo's weights beside float and int8 MobileNetV2-1.0: top-1, bytes, energy and time.

    python -m benchmarks.peers accuracy PHOTOS LISTING   # the peers' top-1, bytes and energy
    python -m benchmarks.peers times                     # of the peers and of every set
    python -m benchmarks.peers docs                      # the docs' tables and their picture

The first two write zoo/peers.json, and then do the third. PHOTOS is a folder of training photos
for calibration. LISTING has a line "path, class" for each test photo. Time on a quiet machine,
after `pip install --no-deps openvino`.
"""

import argparse
import importlib
import json
import random
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from benchmarks import inference
from benchmarks.inference import Runner, milliseconds, write_peers
from lightning_prom import estimate_cost
from lightning_prom.cost.plots import as_png, pareto_figure
from lightning_prom.files import write_atomically
from lightning_prom.runtime import Model
from lightning_prom.runtime.native import available_kernels
from zoo import load, peers
from zoo.cli import comparing
from zoo.model_files import locate
from zoo.registry import VARIANTS

ROOT = Path(__file__).parents[1]
TEST_PHOTOS = "a sample of {:,} photos from ImageNet's validation set"
CALIBRATION_PHOTOS = 200
ROUNDS = 12
RUNTIMES, FORMATS = ("OpenVINO", "ONNX Runtime"), ("float32", "int8")


def exact_session(path: Path) -> onnxruntime.InferenceSession:
    """On x86 without VNNI the fastest int8 kernels let sums saturate, which costs much accuracy.

    The peer gets the best of both: it is scored with exact sums, and timed with those kernels.
    """
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.x64quantprecision", "1")
    return onnxruntime.InferenceSession(path, options)


def measure_accuracy(photos: Path, listing: Path, folder: Path) -> dict[str, Any]:
    network = load(peers.SOURCE)
    read, size = network.info.preprocessing.array, network.info.input_size
    candidates = sorted(p for p in photos.rglob("*") if p.suffix.lower() in (".jpg", ".jpeg"))
    chosen = random.Random(0).sample(candidates, CALIBRATION_PHOTOS)
    write_peers(network, [*map(read, chosen)], folder)
    files = {format: folder / inference.FILES[f"ONNX Runtime {format}"] for format in FORMATS}
    sessions = {format: exact_session(path) for format, path in files.items()}

    rows = [line.rsplit(",", 1) for line in listing.read_text().splitlines()]
    hits = dict.fromkeys(files, 0)
    for path, truth in rows:
        feed = {"images": read(listing.parent / path)[None]}
        for format, peer in sessions.items():
            hits[format] += int(peer.run(None, feed)[0].argmax()) == int(truth)
    cost = estimate_cost(network, size)
    return {
        "measured_on": TEST_PHOTOS.format(len(rows)),
        "peers": {
            format: {
                "image_size": size[-1],
                "accuracy": round(hits[format] / len(rows), 4),
                "file_mb": path.stat().st_size / 1e6,
                "energy_uj_7nm": cost.priced_as(format).energy_uj_7nm,
            }
            for format, path in files.items()
        },
    }


def measure_times(folder: Path) -> dict[str, Any]:
    """Each at its own input size. Values do not affect a time, so noise stands in for photos."""

    def noise(size: Sequence[int]) -> np.ndarray:
        return np.random.default_rng(0).standard_normal(size, np.float32)

    def in_the_engine(name: str) -> Runner:
        model = Model(locate(name)[0])
        batch = noise((1, *model.preprocessing.input_size))
        return lambda _: model(batch)

    write_peers(load(peers.SOURCE), [noise(inference.SIZE)], folder)
    names = [f"{runtime} {format}" for runtime in RUNTIMES for format in FORMATS]
    runners = {name: inference.load(name, folder) for name in names}
    for variant in VARIANTS.values():
        runners |= {w.sha256: in_the_engine(f"{variant.name}:{w.tag}") for w in variant.weights}
    times = milliseconds(runners, 1, ROUNDS)
    print(*(f"{name}: {times[name]:.2f} ms" for name in names), sep="\n")

    fastest = {}
    for format in FORMATS:
        times[format], fastest[format] = min((times.pop(f"{r} {format}"), r) for r in RUNTIMES)
    [processor, *_] = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return {
        "timed_on": f"{processor} ({next(iter(available_kernels()))} kernels)",
        "fastest_runtimes": fastest,
        "relative_times": {key: round(time / times["int8"], 2) for key, time in times.items()},
    }


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---|" + "---:|" * (len(header) - 1), *lines[1:]])


def with_int32_sums(cells: Sequence[str], energy: str) -> list[str]:
    """That energy stands beside the one by the paper's rule, before the time."""
    return [*cells[:-1], energy, cells[-1]]


def tables() -> dict[str, str]:
    """Each page's table, from the registry and the record."""
    sets = comparing.comparable_sets()
    usual = VARIANTS["prom-mobilenetv2-1.0"].cost
    rows = [(peer, usual.priced_as(format)) for format, peer in peers.PEERS.items()]
    rows += [(peers.figures_of(f"`{name}`", w), VARIANTS[name].cost) for name, w in sets.items()]
    cells = [
        with_int32_sums(row.cells(), f"{c.energy_uj_with_int32_sums(7):.2f}") for row, c in rows
    ]
    details = (
        (
            f"`{name}`",
            f"`{w.teacher}`" if w.teacher else "–",
            "–" if w.teacher_accuracy is None else f"{w.teacher_accuracy:.1%}",
            "–" if w.flowers_accuracy is None else f"{w.flowers_accuracy:.1%}",
            "–" if w.cpu_hours is None else f"{w.cpu_hours:.1f}",
        )
        for name, w in sets.items()
    )
    header = ("Model", "Teacher", "Teacher's top-1", "Flowers", "CPU hours")
    legend = f"Top-1 is on {peers.PHOTOS}. {peers.LEGEND}"
    choice = f"{table(with_int32_sums(peers.HEADER, 'With 32-bit sums'), cells)}\n\n{legend}"
    return {"peers": choice, "sets": table(header, details)}


def refreshed(page: str) -> str:
    """The page with a new table between each <!-- NAME --> and <!-- /NAME -->."""
    for name, text in tables().items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        if start in page:
            page = f"{page.partition(start)[0]}{start}\n{text}\n{end}{page.partition(end)[2]}"
    return page


def write_docs() -> None:
    for page in (ROOT / "README.md", ROOT / "docs/benchmarks.md"):
        write_atomically(page, refreshed(page.read_text("utf-8")).encode())
    write_atomically(ROOT / "docs/pareto.png", as_png(pareto_figure(comparing.zoo_points())))
    print(tables()["peers"])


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
