"""prom benchmark"""

import json
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from lightning_prom.errors import PROMError, check_number
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner, read_network
from lightning_prom.runtime.op_types import as_map
from lightning_prom.runtime.program import Program
from zoo.cli.common import Parser, positive, print_table
from zoo.cli.terminal import say
from zoo.model_files import locate

Result = TypeVar("Result")


def run(arguments: Sequence[str]) -> None:
    parser = Parser("benchmark", "Times are medians, and leave out the reading of photos.")
    add = parser.add_argument
    add("model", help="a variant, a Hub repo or a packed file")
    add("--threads", type=positive, default=1, metavar="N", help="that work on a call (default 1)")
    add("--batch-size", type=positive, default=1, metavar="N", help="images per call (default 1)")
    add("--image-size", type=positive, metavar="N", help="or a signal's length; default its own")
    add("--kernels", metavar="NAME", help="by default the fastest that this CPU can run")
    add("--seconds", type=float, default=2, metavar="N", help="to measure for (default 2)")
    add("--layers", action="store_true", help="also time each layer, for one image on one thread")
    add("--format", choices=("text", "json"), default="text")
    options = parser.read(arguments)
    check_number("--seconds", options.seconds, least=0, most=3600)

    path, _ = locate(options.model)
    if path is None or not container.is_packed(path):
        raise PROMError(f"{options.model} is not a packed file. Make one with prom export.")
    file = container.read(path)
    network = read_network(file, path)
    steps, shape = network.steps, network.input_size or tuple(file.metadata.get("input_size") or ())
    if side := options.image_size:
        shape = shape[0] if shape else steps.input_channels, *[side] * steps.input_axes
    if not shape:
        raise PROMError(f"{path} does not record the size of its input. Add --image-size.")
    backend = Backend(options.kernels, options.threads)
    runner = Runner(steps, backend)
    program = runner.program
    memory = program.memory_bytes(shape)
    images = np.random.default_rng(0).standard_normal((options.batch_size, *shape), np.float32)

    def call() -> float:
        start = time.perf_counter()
        runner(images)
        return time.perf_counter() - start

    result = {
        "kernels": backend.name,
        "threads": options.threads,
        "shape": images.shape,
        "milliseconds": 1000 * statistics.median(_repeated(call, options.seconds)),
        "memory_mb": memory / 1e6,
        "layers": _by_layer(program, images[0], options.seconds) if options.layers else None,
    }
    if options.format == "json":
        print(json.dumps(result, indent=2))
    else:
        _print_text(result)


def _repeated(call: Callable[[], Result], seconds: float) -> list[Result]:
    call()  # to fill the caches
    end, results = time.perf_counter() + seconds, [call()]
    while time.perf_counter() < end:
        results.append(call())
    return results


def _by_layer(program: Program, image: np.ndarray, seconds: float) -> list[dict[str, Any]]:
    times = np.median(_repeated(lambda: program.seconds_per_operation(image), seconds), axis=0)
    plan, rows = program.plan(image.shape), []
    for (value, op), work, taken in zip(
        program.ops.items(), plan.multiply_adds, times, strict=True
    ):
        row = {"name": op.name, "output": as_map(plan.shapes[value]), "multiply_adds": work}
        rows.append(row | {"milliseconds": 1000 * taken})
    return rows


def _print_text(result: dict[str, Any]) -> None:
    if result["layers"]:
        header = ("Layer", "Output", "Multiply-adds,\nmillions", "ms", "Billions\na second")
        rows = (
            (
                row["name"],
                "×".join(map(str, row["output"])),
                f"{row['multiply_adds'] / 1e6:.2f}",
                f"{row['milliseconds']:.3f}",
                f"{row['multiply_adds'] / max(row['milliseconds'], 1e-6) / 1e6:.0f}",
            )
            for row in result["layers"]
        )
        print_table(header, rows, text_columns=2)
    count, *shape = result["shape"]
    say(
        f"{result['milliseconds']:.2f} ms for {count} × {'×'.join(map(str, shape))} on "
        f"{result['threads']} thread(s) with the {result['kernels']} kernels: "
        f"{1000 * count / result['milliseconds']:.0f} images a second."
    )
    say(f"The weights and the buffers for one image take {result['memory_mb']:.1f} MB.")
