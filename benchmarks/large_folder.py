"""Index a folder of ImageNet's size, and stream a large one through prom predict. Linux only.

python benchmarks/large_folder.py
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

from lightning_prom import ImageFolderDataModule

PER_CLASS = 1300


def add_classes(root: Path, numbers: range, per_class: int = PER_CLASS) -> None:
    """Hard links, so that the files take no space."""
    for number in numbers:
        folder = root / f"n{number:08}"
        folder.mkdir(parents=True)
        first = folder / f"{folder.name}_0.JPEG"
        Image.new("RGB", (64, 64), number).save(first)
        for index in range(1, per_class):
            os.link(first, f"{folder}/{folder.name}_{index}.JPEG")


def private_megabytes(pid: int | str) -> float:
    """The memory that a process does not share with its parent."""
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"Private_Dirty:\s+(\d+)", rollup)[0]) / 1000


def index(root: Path) -> None:
    memory, start = private_megabytes("self"), time.process_time()
    loader = ImageFolderDataModule(root, 64, val_fraction=0, num_workers=1).train_dataloader()
    seconds, memory = time.process_time() - start, private_megabytes("self") - memory
    for _ in zip(range(50), batches := iter(loader), strict=False):
        [worker] = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
        in_worker = private_megabytes(worker)
    del batches
    print(
        f"{len(loader.dataset):,} files: indexed in {seconds:.1f} s (CPU) and {memory:.0f} MB; "
        f"a worker owns {in_worker:.0f} MB"
    )


def predict(folder: Path) -> None:
    command = [sys.executable, "-m", "zoo", "predict", "prom-mobilenetv2-1.5", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        lines = sum(1 for _ in process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    print(f"prom predict on {lines:,} files: peak memory {usage.ru_maxrss / 1000:.0f} MB")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for classes in (range(1), range(1, 10)):
            add_classes(root, classes)
            predict(root)
        for classes in (range(10, 100), range(100, 1000)):
            add_classes(root, classes)
            index(root)


if __name__ == "__main__":
    main()
