"""Time a training step of MobileNetV2-1.5 on a GPU, in float and as a PROM network.

python benchmarks/gpu_step.py
"""

import argparse
import statistics
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.benchmark import Timer

from lightning_prom import convert
from lightning_prom.models.architectures import build
from lightning_prom.training.hardware import has_fast_bfloat16

_ROUNDS, _STEPS = 5, 5


def make_step(model: nn.Module, images: torch.Tensor, compiles: bool) -> Callable[[], None]:
    device = images.device
    model.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    run = torch.compile(model) if compiles else model
    optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9)
    labels = torch.randint(1000, (len(images),), device=device)
    is_mixed = has_fast_bfloat16(device)

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=is_mixed):
            loss = F.cross_entropy(run(images), labels)
        loss.backward()
        optimizer.step()

    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--image-size", type=int, default=224)
    parser.add_argument("--eager", action="store_true", help="leave out torch.compile")
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        print("PyTorch finds no CUDA GPU, so no step was timed.")
        return
    torch.backends.cudnn.benchmark = True
    shape = (options.batch_size, 3, options.image_size, options.image_size)
    images = torch.randn(shape, device=options.device).contiguous(memory_format=torch.channels_last)
    print("| Mode | Float | PROM | PROM / float |\n|---|---:|---:|---:|")
    for compiles in (False,) if options.eager else (False, True):
        networks = build("prom-mobilenetv2-1.5"), convert(build("prom-mobilenetv2-1.5"))
        steps = [make_step(network, images, compiles) for network in networks]
        timers = [Timer("step()", globals={"step": step}) for step in steps]
        rounds = [[timer.timeit(_STEPS).mean for timer in timers] for _ in range(_ROUNDS)]
        base, prom = (1000 * statistics.median(times) for times in zip(*rounds, strict=True))
        mode = "Compiled" if compiles else "Eager"
        print(f"| {mode} | {base:.1f} ms | {prom:.1f} ms | {prom / base:.2f} |", flush=True)


if __name__ == "__main__":
    main()
