"""Speed and memory of the engine, beside OpenVINO, ONNX Runtime and PyTorch.

    pip install --no-deps openvino    # which leaves out its usage reporting
    python benchmarks/inference.py [VARIANT ...] [--cache FOLDER] [--tflite VARIANT=FILE]

The engine runs the zoo's weights. The peers run the same architecture with random weights, which do
not affect speed. Runners take turns, and the median of each one's calls counts. --tflite adds
XNNPACK on an int8 file of that architecture, and needs ai-edge-litert. Memory needs Linux.
"""

import argparse
import contextlib
import ctypes
import gc
import multiprocessing
import platform
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from onnxruntime import quantization
from PIL import Image
from torch import Tensor, nn

from lightning_prom.export.calibration.inputs import FEWEST_INPUTS
from lightning_prom.models.architectures import build
from lightning_prom.runtime import Model
from lightning_prom.runtime.native import available_kernels
from zoo.cli import export

VARIANTS = [
    "prom-mobilenetv2-1.0",
    "prom-mobilenetv2-1.5",
    "prom-regnetx-400mf",
    "prom-resnext50-32x4d",
]
SIZE = (3, 224, 224)
TURN_SECONDS = 0.1
FRAME = (480, 640, 3)
PYTORCH, XNNPACK, TFLITE_FILE = "PyTorch float32", "XNNPACK int8", "int8.tflite"
ENGINE, FIXED = "Engine", "Engine, fixed scales"
USUAL = "OpenVINO int8, width 1.0"  # which a wider ternary network is meant to replace
PEERS = ("ONNX Runtime int8", "OpenVINO int8", XNNPACK)
FILES = {
    "ONNX Runtime float32": "float.onnx",
    "ONNX Runtime int8": "operators.onnx",
    "ONNX Runtime, our ONNX": "prom.onnx",
    "ONNX Runtime, our ONNX with fixed scales": "fixed.onnx",
    "OpenVINO float32": "float.onnx",
    "OpenVINO int8": "pairs.onnx",
    "OpenVINO, our ONNX with fixed scales": "fixed.onnx",
    ENGINE: "prom.safetensors",
    FIXED: "fixed.safetensors",
}
Runner = Callable[[Tensor], object]


class Calibration(quantization.CalibrationDataReader):
    def __init__(self, images: Sequence[np.ndarray]) -> None:
        self.batches = ({"images": image[None]} for image in images)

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


def write_peers(network: nn.Module, images: Sequence[np.ndarray], folder: Path) -> None:
    """A float ONNX file, and an int8 one in the form that each runtime runs fastest on x86."""
    plain, tidy = folder / "float.onnx", folder / "tidy.onnx"
    torch.onnx.export(
        network, (torch.zeros(1, *SIZE),), plain, input_names=["images"], dynamo=False
    )
    quantization.quant_pre_process(plain, tidy, skip_symbolic_shape=True)
    forms = {"operators": quantization.QuantFormat.QOperator, "pairs": quantization.QuantFormat.QDQ}
    for name, form in forms.items():
        quantization.quantize_static(
            tidy,
            folder / f"{name}.onnx",
            Calibration(images),
            quant_format=form,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            per_channel=True,
        )


def prepare(variant: str, folder: Path) -> None:
    """Writes every runner's model, unless an earlier run has."""
    if all((folder / name).exists() for name in FILES.values()):
        return
    (photos := folder / "photos").mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.save(original := settled(build(variant)), folder / "float.pt")
    write_peers(original, [torch.randn(SIZE).numpy()], folder)
    for number in range(FEWEST_INPUTS):
        Image.effect_noise(SIZE[1:], 60).save(photos / f"{number}.png")
    for name in ("prom.onnx", "prom.safetensors", "fixed.onnx", "fixed.safetensors"):
        options = ["--calibrate", str(photos)] if name.startswith("fixed") else []
        with contextlib.redirect_stdout(sys.stderr):
            export.run([variant, str(folder / name), "--force", "--image-size", "224", *options])


def load(runner: str, folder: Path, threads: int = 1) -> Runner:
    if runner == PYTORCH:
        model = torch.load(folder / "float.pt", weights_only=False)
        return torch.inference_mode()(model.to(memory_format=torch.channels_last))
    if runner == XNNPACK:
        from ai_edge_litert.interpreter import Interpreter

        interpreter = Interpreter(str(folder / TFLITE_FILE), num_threads=threads)
        interpreter.allocate_tensors()
        return lambda _: interpreter.invoke()  # on its own input buffer
    path = folder / FILES[runner]
    if runner.startswith("OpenVINO"):
        import openvino

        core = openvino.Core()
        (network := openvino.convert_model(path)).reshape([1, *SIZE])
        settings = {"INFERENCE_NUM_THREADS": threads, "INFERENCE_PRECISION_HINT": "f32"}
        request = core.compile_model(network, "CPU", settings).create_infer_request()
        return lambda images: request.infer([images.numpy()], share_inputs=True)
    if runner.startswith("ONNX Runtime"):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 3  # errors only
        session = onnxruntime.InferenceSession(path, options)
        return lambda images: session.run(None, {"images": images.numpy()})
    engine = Model(path, threads)
    return lambda images: engine(images.numpy())


def milliseconds(
    runners: dict[str, Runner],
    batch: int,
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """Each runner's median call."""
    images = torch.randn(batch, *SIZE)
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            turn_ends = clock() + TURN_SECONDS
            while (start := clock()) < turn_ends:
                run(images)
                times[name].append(1000 * (clock() - start))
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
    names = [PYTORCH, *FILES, *[XNNPACK] * (folder / TFLITE_FILE).exists()]
    runners = {name: load(name, folder) for name in names}
    if (usual := folder.with_name(VARIANTS[0])).exists():
        runners[USUAL] = load("OpenVINO int8", usual)
    times = milliseconds(runners, 1, rounds)
    peer = min(times[name] for name in PEERS if name in times)
    leads = {f"{name}, lead over int8": f"{peer / times[name]:.2f}×" for name in (ENGINE, FIXED)}
    return {f"{name}, ms": f"{value:.2f}" for name, value in times.items()} | leads


def scaling(folder: Path, rounds: int) -> dict[str, str]:
    engines = {f"{name}{n}": load(name, folder, n) for name in (ENGINE, FIXED) for n in (1, 2)}
    times = milliseconds(engines, 1, rounds)
    gains = {name: times[f"{name}1"] / times[f"{name}2"] for name in (ENGINE, FIXED)}
    return {f"{name}, two threads over one": f"{gain:.2f}×" for name, gain in gains.items()}


def frames(folder: Path, rounds: int) -> dict[str, str]:
    model = Model(folder / FILES[FIXED])
    frame = np.random.default_rng(0).integers(0, 256, FRAME, np.uint8)
    batch = model.prepare(frame)[None]
    runners = {"frame": lambda _: model.predict(frame), "input": lambda _: model(batch)}
    times = milliseconds(runners, 1, rounds)
    return {f"{FIXED}, a frame's time over an input's": f"{times['frame'] / times['input']:.2f}×"}


def memory(folder: Path, rounds: int) -> dict[str, str]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_prom.runtime", "torch", "onnxruntime.quantization"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return {
            f"{name}, peak MB": f"{pool.submit(peak_megabytes, name, folder).result():.0f}"
            for name in (PYTORCH, "ONNX Runtime float32", "ONNX Runtime int8", ENGINE, FIXED)
        }


MEASURES = {measure.__name__: measure for measure in (latency, scaling, frames, memory)}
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
