"""Top-1 of a float network, of its warm start, and of the student that `prom distill` makes.

    python benchmarks/distillation.py --teacher timm/resnet50.a1_in1k --data PHOTOS --test LIST

LIST is a text file with a line "relative/path.jpg, class number" for each test photo. Ternary
networks are measured from their packed files. A finished run in --out is measured, not repeated.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from lightning_prom import Engine, Scheme, load_packed, save_packed, warm_start
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.distillation.photos import Folders
from zoo import load
from zoo.cli.first_weights import as_architecture

ROWS = ("float", "warm", "distilled")


@torch.inference_mode()
def top1(run: Callable[[Tensor], Tensor], preprocessing: Preprocessing, listing: Path) -> float:
    rows = [line.rsplit(",", 1) for line in listing.read_text().splitlines()]
    hits = 0
    for start in range(0, len(rows), 8):
        paths, classes = zip(*rows[start : start + 8], strict=True)
        images = torch.tensor(np.stack([preprocessing.array(listing.parent / p) for p in paths]))
        hits += int((run(images).argmax(1) == torch.tensor([*map(int, classes)])).sum())
    return 100 * hits / len(rows)


def top1_of_file(path: Path, listing: Path) -> float:
    model = load_packed(path)
    engine = Engine(model, threads=torch.get_num_threads())
    return top1(engine, model.info.preprocessing, listing)


def warm_started(network: nn.Module, photos: str, terms: int, path: Path) -> Path:
    description = describe(network)
    batches = Folders([photos], description.preprocessing).set_aside()
    warm_start(network, batches, Scheme(terms=terms), progress=False)
    attach(network, description.after_training(same_head=True))
    return save_packed(network, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--teacher", required=True)
    parser.add_argument("--model", help="the student's architecture; by default the teacher's")
    parser.add_argument("--data", required=True, help="unlabelled photos")
    parser.add_argument("--test", required=True, type=Path, help="the list of test photos")
    parser.add_argument("--terms", type=int, default=1)
    parser.add_argument("--minutes", default="30")
    parser.add_argument("--out", default="runs/distillation", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    options = parser.parse_args()

    teacher = load(options.teacher)
    if "float" in options.rows:
        preprocessing = teacher.info.preprocessing
        print(f"float: {top1(teacher, preprocessing, options.test):.1f}", flush=True)
    if "warm" in options.rows:
        resized = options.model and as_architecture(teacher, options.model, options.teacher)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "warm.safetensors")
            warm_started(resized or teacher, options.data, options.terms, path)
            print(f"warm start: {top1_of_file(path, options.test):.1f}", flush=True)
    if "distilled" in options.rows:
        command = [sys.executable, "-m", "zoo", "distill", "--teacher", options.teacher]
        command += ["--data", options.data, "--minutes", options.minutes]
        command += ["--terms", str(options.terms)]
        command += ["--model", options.model] if options.model else []
        subprocess.run([*command, "--out", options.out, "--resume"], check=True)
        print(f"distilled: {top1_of_file(options.out / 'model.safetensors', options.test):.1f}")


if __name__ == "__main__":
    main()
