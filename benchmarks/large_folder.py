"""How the time and the memory of reading photos grow with their number and classes. Linux only.

python benchmarks/large_folder.py [--photos N] [--classes N]

Each case runs at a tenth of its size and then whole, in a process of its own. Times are CPU time.
"""

import argparse
import io
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

from lightning_prom import ImageFolderDataModule
from zoo.cli.fit.record import photos_of
from zoo.cli.recording import as_json

PER_CLASS = 1300


def add_photos(folder: Path, count: int) -> None:
    """One small picture, made different in each file by bytes after its end."""
    folder.mkdir(parents=True)
    Image.new("RGB", (64, 64), "grey").save(picture := io.BytesIO(), "JPEG")
    for index in range(count):
        path = folder / f"{index}.JPEG"
        path.write_bytes(picture.getvalue() + bytes(path))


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
    memory, start = megabytes("VmRSS"), time.process_time()
    data = ImageFolderDataModule(root, 64, num_workers=0)
    data.train_dataloader(), data.val_dataloader(), data.metadata()
    as_json(photos_of(data))
    seconds, peak = time.process_time() - start, megabytes("VmHWM") - memory
    print(f"{title}: {seconds:.2f} s, and {peak:.0f} MB at the peak", flush=True)


def prepare_table(root: Path, title: str) -> None:
    """Each class has the same file names, and the rows leave out the first folder."""
    rows = (f"{path.relative_to(root)},{path.parent.name}" for path in root.glob("*/*"))
    (table := root.with_name("labels.csv")).write_text("\n".join(["path,label", *rows]))
    prepare(table, title)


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
        (prepare_table, "classes of 130 rows", options.photos // PER_CLASS, 130, False),
        (prepare_table, "classes of 2 rows", options.classes, 2, False),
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
