"""Speed and memory of the engine, beside PyTorch and ONNX Runtime.

    python benchmarks/inference.py [VARIANT ...] [--cache FOLDER] [--tflite VARIANT=FILE]

The peers run the same architecture with its original ReLU. Weights are random, which does not
affect speed. Runners take turns, and the median of each one's calls counts. --tflite adds XNNPACK
on an int8 file of that architecture, and needs ai-edge-litert. Memory is measured on Linux only.
"""

import argparse
import ctypes
import gc
import multiprocessing
import platform
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from onnxruntime import quantization
from torch import Tensor, nn

from lightning_prom import convert, export_onnx, save_packed
from lightning_prom.models.architectures import build
from lightning_prom.runtime import Model
from lightning_prom.runtime.native import available_kernels

VARIANTS = [
    "prom-mobilenetv2-1.0",
    "prom-mobilenetv2-1.5",
    "prom-regnetx-400mf",
    "prom-resnext50-32x4d",
]
SIZE = (3, 224, 224)
TURN_SECONDS = 0.1
PYTORCH, ENGINE, PEER = "PyTorch float32", "Engine", "ONNX Runtime static int8"
XNNPACK, TFLITE_FILE = "XNNPACK int8", "int8.tflite"
ONNX_FILES = {
    "ONNX Runtime float32": "float.onnx",
    PEER: "static.onnx",
    "ONNX Runtime, exported PROM": "prom.onnx",
}
Runner = Callable[[Tensor], object]


class Calibration(quantization.CalibrationDataReader):
    def __init__(self) -> None:
        self.batches = iter([{"images": torch.randn(1, *SIZE).numpy()}])

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self.batches, None)


def settled(model: nn.Module) -> nn.Module:
    """With real batch-norm statistics. Otherwise activations shrink until they are denormal."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = None
    with torch.no_grad():
        model(torch.randn(4, 3, 64, 64))
    return model.eval()


def prepare(variant: str, folder: Path) -> None:
    """Writes every runner's model, unless an earlier run has."""
    if (folder / "prom.onnx").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    original, converted = settled(build(variant)), settled(convert(build(variant)))
    torch.save(original, folder / "float.pt")
    save_packed(converted, folder / "prom.safetensors")
    example = (torch.randn(1, *SIZE),)
    torch.onnx.export(
        original, example, folder / "float.onnx", input_names=["images"], dynamo=False
    )
    # Unsigned activations and signed weights are what ONNX Runtime runs fastest on x86.
    quantization.quantize_static(
        folder / "float.onnx",
        folder / "static.onnx",
        Calibration(),
        quant_format=quantization.QuantFormat.QOperator,
        activation_type=quantization.QuantType.QUInt8,
        weight_type=quantization.QuantType.QInt8,
        per_channel=True,
    )
    export_onnx(converted, folder / "prom.onnx", SIZE)


def load(runner: str, folder: Path, threads: int = 1) -> Runner:
    if runner == PYTORCH:
        model = torch.load(folder / "float.pt", weights_only=False)
        return torch.inference_mode()(model.to(memory_format=torch.channels_last))
    if runner in ONNX_FILES:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 3  # errors only
        session = onnxruntime.InferenceSession(folder / ONNX_FILES[runner], options)
        return lambda images: session.run(None, {"images": images.numpy()})
    if runner == XNNPACK:
        from ai_edge_litert.interpreter import Interpreter

        interpreter = Interpreter(str(folder / TFLITE_FILE), num_threads=threads)
        interpreter.allocate_tensors()
        return lambda _: interpreter.invoke()  # on its own input buffer
    engine = Model(folder / "prom.safetensors", threads, kernels=runner.partition(", ")[2] or None)
    return lambda images: engine(images.numpy())


def milliseconds(runners: dict[str, Runner], batch: int, rounds: int) -> dict[str, float]:
    """Each runner's median call."""
    images = torch.randn(batch, *SIZE)
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            turn_ends = time.perf_counter() + TURN_SECONDS
            while (start := time.perf_counter()) < turn_ends:
                run(images)
                times[name].append(1000 * (time.perf_counter() - start))
    return {name: statistics.median(calls) for name, calls in times.items()}


def peak_megabytes(runner: str, folder: Path) -> float:
    """How far a loaded runner at work raises a new process above its size after the imports."""

    def status(key: str) -> float:
        return int(Path("/proc/self/status").read_text().split(key)[1].split()[0]) * 1024 / 1e6

    torch.set_num_threads(1)
    images = torch.randn(1, *SIZE)
    ctypes.CDLL(None).malloc_trim(0)
    baseline = status("RssAnon:")
    run = load(runner, folder)
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # hand back what loading freed
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    for _ in range(3):
        run(images)
    return status("VmHWM:") - status("RssFile:") - baseline


def latency(folder: Path, rounds: int) -> dict[str, str]:
    forced = [f"{ENGINE}, {name}" for name in list(available_kernels())[1:] if name != "portable"]
    peers = [PEER, XNNPACK] if (folder / TFLITE_FILE).exists() else [PEER]
    names = [PYTORCH, *ONNX_FILES, *peers[1:], ENGINE, *forced]
    times = milliseconds({name: load(name, folder) for name in names}, 1, rounds)
    rows = {f"{name}, ms": f"{value:.2f}" for name, value in times.items()}
    lead = min(times[peer] for peer in peers) / times[ENGINE]
    return rows | {"Engine's speed over the faster int8": f"{lead:.2f}×"}


def scaling(folder: Path, rounds: int) -> dict[str, str]:
    engines = {"one": load(ENGINE, folder), "two": load(ENGINE, folder, threads=2)}
    times = milliseconds(engines, 1, rounds)
    return {"Engine on one image, two threads over one": f"{times['one'] / times['two']:.2f}×"}


def memory(folder: Path, rounds: int) -> dict[str, str]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_prom.runtime", "torch", "onnxruntime.quantization"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return {
            f"{name}, peak MB": f"{pool.submit(peak_megabytes, name, folder).result():.0f}"
            for name in (PYTORCH, *ONNX_FILES, ENGINE)
        }


MEASURES = {measure.__name__: measure for measure in (latency, scaling, memory)}
if platform.system() != "Linux":
    del MEASURES["memory"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("variants", nargs="*", default=VARIANTS)
    parser.add_argument("--cache", type=Path, help="keep the prepared models in this folder")
    parser.add_argument("--tflite", action="append", default=[], metavar="VARIANT=FILE")
    parser.add_argument("--measure", nargs="*", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--rounds", type=int, default=12, help="how many turns each runner gets")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    table: dict[str, dict[str, str]] = {}
    tflite = dict(pair.split("=", 1) for pair in arguments.tflite)
    with tempfile.TemporaryDirectory() as scratch:
        for variant in arguments.variants:
            folder = (arguments.cache or Path(scratch)) / variant
            prepare(variant, folder)
            if variant in tflite:
                shutil.copy(tflite[variant], folder / TFLITE_FILE)
            for measure in arguments.measure:
                for row, cell in MEASURES[measure](folder, arguments.rounds).items():
                    table.setdefault(row, {})[variant] = cell
    kernels = next(iter(available_kernels()), "no")
    print(f"{kernels} kernels, torch {torch.__version__}, onnxruntime {onnxruntime.__version__}\n")
    print(f"| | {' | '.join(arguments.variants)} |\n|---|{'---:|' * len(arguments.variants)}")
    for row, cells in table.items():
        print(f"| {row} | {' | '.join(cells.get(name, '') for name in arguments.variants)} |")


if __name__ == "__main__":
    main()
