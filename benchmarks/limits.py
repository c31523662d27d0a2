"""How the cost of files grows with ten times the classes, depth or pixels, and how soon input past
a limit is refused.

    python benchmarks/limits.py [WORD ...]

Each job runs in a forked process, on one thread. Times are CPU time, and memory is the peak above
what the process held when the job began. Words select the rows that contain one. Needs Linux.
"""

import ctypes
import gc
import json
import math
import multiprocessing
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from PIL import Image
from torch import nn

from lightning_prom import PROMError, convert, export_onnx, load_packed, save_packed
from lightning_prom.export.c_folder import c_sources
from lightning_prom.export.packing.checksums import with_checksums
from lightning_prom.runtime import Model, container

Job = Callable[[], object]

FACTS = {
    "activation": "softmax",
    "image_size": 32,
    "mean": (0.5,) * 3,
    "std": (0.5,) * 3,
    "resize": 32,
}
FOLDER = tempfile.TemporaryDirectory()
PATH, PHOTO = Path(FOLDER.name, "model"), Path(FOLDER.name, "photo.jpg")


def network(classes: int = 10, depth: int = 2, stride: int = 1) -> nn.Module:
    blocks = [
        nn.Sequential(nn.Conv2d(32, 32, 1), nn.BatchNorm2d(32), nn.ReLU()) for _ in range(depth)
    ]
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, classes)
    return nn.Sequential(nn.Conv2d(3, 32, 3, stride), nn.MaxPool2d(2, 2, 1), *blocks, *head)


def saving(export: Callable[..., Path] = save_packed, **sizes: int) -> Job:
    labels = [f"class {n}" for n in range(sizes.get("classes", 10))]
    return partial(export, convert(network(**sizes)).eval(), PATH, labels=labels, **FACTS)


def loading(**sizes: int) -> Job:
    return partial(load_packed, saving(**sizes)(), network(**sizes))


def predicting(pixels: int = 1024, **sizes: int) -> Job:
    path = saving(**sizes)()
    Image.effect_noise((math.isqrt(pixels),) * 2, 20).convert("RGB").save(PHOTO)
    return lambda: Model(path).predict(PHOTO)


def writing_c(**sizes: int) -> Job:
    return partial(c_sources, container.read(saving(**sizes)()))


def running(pixels: int) -> Job:
    return partial(Model(saving()()), np.ones((1, 3, *[math.isqrt(pixels)] * 2), np.float32))


def opening_altered(change: Callable[[dict], object]) -> Job:
    file = container.read(saving()())
    metadata = {key: value for key, value in file.metadata.items() if "sha256" not in key}
    change(metadata)
    PATH.write_bytes(with_checksums(safetensors.torch.load(file.content), metadata))
    return partial(Model, PATH)


def opening_foreign(size: int) -> Job:
    header = json.dumps({"w": {"dtype": "U8", "shape": [size], "data_offsets": [0, size]}}).encode()
    with PATH.open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + header)
        file.truncate(file.tell() + size)
    return partial(load_packed, PATH)


JOBS = {
    "`save_packed`": saving,
    "`load_packed`": loading,
    "`Model` and `predict`": predicting,
    "C folder": writing_c,
}
GROWTH = [
    *((name, job, "classes", 20_000) for name, job in JOBS.items()),
    *((name, job, "depth", 200) for name, job in JOBS.items()),
    ("`export_onnx`", partial(saving, export_onnx), "classes", 20_000),
    ("`export_onnx`", partial(saving, export_onnx), "depth", 10),
    ("`Model` and `predict`", predicting, "pixels", 1_200_000),
    ("`Model` on an array", running, "pixels", 400_000),
]
REFUSALS = {
    "Saving 200,001 classes": partial(saving, classes=200_001),
    "Saving a stride of 4,097": partial(saving, stride=4097),
    "Saving 10,001 layers": partial(saving, depth=9_999),
    "Opening 10¹⁰ classes": partial(opening_altered, lambda m: m.update(num_classes=10**10)),
    "Opening a pool of 4,096": partial(
        opening_altered, lambda m: m["program"]["steps"][1].update(size=[4096] * 2)
    ),
    "Opening a foreign file of 6 GB": partial(opening_foreign, 6 * 10**9),
}


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(prepare: Callable[[], Job]) -> tuple[float, float, bool]:
    """Seconds, megabytes, and whether the job was refused."""

    def in_child() -> None:
        job, is_refused = prepare(), False
        gc.freeze()  # or a collection would walk through all that the imports and `prepare` made
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        held, start = megabytes("VmRSS"), time.process_time()
        try:
            job()
        except PROMError:
            is_refused = True
        results.put((time.process_time() - start, megabytes("VmHWM") - held, is_refused))

    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    child = context.Process(target=in_child)
    child.start()
    child.join()
    assert child.exitcode == 0
    return results.get()


def main(*words: str) -> None:
    torch.set_num_threads(1)
    loading()()  # so that no job pays for imports
    saving(export_onnx)()
    print("| Job | Size | Seconds | Times | MB | Times |\n|---|---|---:|---:|---:|---:|")
    for name, job, unit, size in GROWTH:
        if not words or any(word in f"{name} {unit}" for word in words):
            small, large = (measure(partial(job, **{unit: n})) for n in (size, 10 * size))
            assert not small[2] and not large[2]
            seconds = f"{small[0]:.2f} → {large[0]:.2f} | {large[0] / small[0]:.1f}"
            memory = f"{small[1]:.0f} → {large[1]:.0f} | {large[1] / max(small[1], 1):.1f}"
            print(f"| {name} | {unit.title()}: {size:,} → {10 * size:,} | {seconds} | {memory} |")
    print("\n| Past a limit | Refused after, seconds |\n|---|---:|")
    for name, job in REFUSALS.items():
        if not words or any(word in name for word in words):
            seconds_taken, _, is_refused = measure(job)
            print(f"| {name} | {f'{seconds_taken:.3f}' if is_refused else 'Not refused'} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
