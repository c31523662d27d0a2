"""Time a whole step of the Trainer for MobileNetV2-1.5 on a GPU, in float and as a PROM network.

python benchmarks/gpu_step.py

One batch is kept on the device, so no time goes to loading. The steps span two logs.
"""

import argparse
import contextlib
import io
import time
import warnings

import torch
from lightning.pytorch import Callback, Trainer

from lightning_prom import ImageClassifier, PROMCallback
from lightning_prom.training.hardware import has_fast_bfloat16
from zoo.cli.process import tuned_and_quiet

_UNTIMED_STEPS = 5


class Stopwatch(Callback):
    def __init__(self) -> None:
        self.readings: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        if trainer.global_step in (_UNTIMED_STEPS, trainer.max_steps):
            torch.get_device_module(trainer.strategy.root_device).synchronize()
            self.readings.append(time.perf_counter())


def milliseconds(options: argparse.Namespace, is_ternary: bool, compiles: bool) -> float:
    shape = (options.batch_size, 3, options.image_size, options.image_size)
    images = torch.randn(shape, device=options.device).contiguous(memory_format=torch.channels_last)
    batch = images, torch.randint(1000, (len(images),), device=options.device)
    module, watch = ImageClassifier("prom-mobilenetv2-1.5"), Stopwatch()
    if compiles:
        module.model.compile()
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_model_summary"), False)
    trainer = Trainer(
        accelerator=options.device,
        devices=1,
        precision="bf16-mixed" if has_fast_bfloat16(images.device) else "32",
        benchmark=True,
        max_steps=_UNTIMED_STEPS + options.steps,
        limit_val_batches=0,
        callbacks=[PROMCallback(), watch] if is_ternary else [watch],
        enable_progress_bar=False,
        **quiet,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        trainer.fit(module, torch.utils.data.DataLoader([batch] * trainer.max_steps, None))
    start, end = watch.readings
    return 1000 * (end - start) / options.steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--image-size", type=int, default=224)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--eager", action="store_true", help="leave out torch.compile")
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        print("PyTorch finds no CUDA GPU, so no step was timed.")
        return
    print("| Mode | Float | PROM | PROM / float |\n|---|---:|---:|---:|")
    for compiles in (False,) if options.eager else (False, True):
        base, prom = (milliseconds(options, is_ternary, compiles) for is_ternary in (False, True))
        mode = "Compiled" if compiles else "Eager"
        print(f"| {mode} | {base:.1f} ms | {prom:.1f} ms | {prom / base:.2f} |", flush=True)


if __name__ == "__main__":
    with tuned_and_quiet():
        warnings.filterwarnings("ignore", "You defined a `validation_step`")
        main()
