"""How the time and the memory of reading a folder grow with its photos and classes. Linux only.

python benchmarks/large_folder.py [--photos N] [--classes N]

Each case runs at a tenth of its size and then whole, in a process of its own. Times are CPU time.
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

from lightning_prom import ImageFolderDataModule
from zoo.cli.fit import settings
from zoo.cli.fit.run_record import RunRecord

PER_CLASS = 1300


def add_photos(folder: Path, count: int) -> None:
    """Hard links, so that the files take no space."""
    folder.mkdir(parents=True)
    first = folder / f"{folder.name}_0.JPEG"
    Image.new("RGB", (64, 64), "grey").save(first)
    for index in range(1, count):
        os.link(first, f"{folder}/{folder.name}_{index}.JPEG")


def add_classes(root: Path, numbers: range, photos: int, linked: bool = False) -> None:
    for name in (f"n{number:08}" for number in numbers):
        add_photos(root.with_name("pool") / name if linked else root / name, photos)
        if linked:
            (root / name).mkdir(parents=True)
            (root / name / "photos").symlink_to(root.with_name("pool") / name)


def megabytes(field: str, status: str = "") -> float:
    status = status or Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1000


def prepare(root: Path, title: str) -> None:
    """All that `prom fit` does with a folder before its first step."""
    config = settings.resolve([])
    memory, start = megabytes("VmRSS"), time.process_time()
    data = ImageFolderDataModule(root, 64, num_workers=0)
    data.train_dataloader(), data.val_dataloader(), data.facts()
    RunRecord(config, data, root.with_name("run"))
    seconds, peak = time.process_time() - start, megabytes("VmHWM") - memory
    print(f"{title}: {seconds:.2f} s, and {peak:.0f} MB at the peak", flush=True)


def predict(root: Path, title: str) -> None:
    """The child reports its own peak, since `ru_maxrss` would start from this process's."""
    script = "import zoo.cli; zoo.cli.main(); print(open('/proc/self/status').read())"
    command = [sys.executable, "-c", script, "predict", "prom-mobilenetv2-1.5:tinyimagenet", root]
    status = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    print(f"{title}: {megabytes('VmHWM', status):.0f} MB at the peak", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=int, default=1_300_000)
    parser.add_argument("--classes", type=int, default=10_000)
    options = parser.parse_args()
    for job, name, classes, photos, linked in (
        (prepare, "classes of 1,300 photos", options.photos // PER_CLASS, PER_CLASS, False),
        (prepare, "classes of 2 photos", options.classes, 2, False),
        (prepare, "classes that each hold a linked folder", options.classes // 10, 2, True),
        (predict, "classes of 1,300 photos in prom predict", 10, PER_CLASS, False),
    ):
        with tempfile.TemporaryDirectory() as folder:
            root = Path(folder, "photos")
            for numbers in (range(classes // 10), range(classes // 10, classes)):
                add_classes(root, numbers, photos, linked)
                case = (root, f"{name} ({numbers.stop:,})")
                process = multiprocessing.get_context("fork").Process(target=job, args=case)
                process.start()
                process.join()


if __name__ == "__main__":
    main()
