"""How closely the engine and ONNX Runtime follow PyTorch.

    python benchmarks/agreement.py trained PACKED_FILE IMAGE_FOLDER [--limit N]
    python benchmarks/agreement.py variants [NAME ...]

A last-bit difference can tip an activation to the next code, and later layers spread that. So the
drift of a runner, its mean |logit − PyTorch's float32 logit|, is held against the drift of PyTorch
itself in float64. The exit status is 1 if a runner drifts more than twice as far, or if its
accuracy on a whole validation set is more than 0.3 points from PyTorch's.
"""

import argparse
import copy
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import onnxruntime
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset

from lightning_prom import Engine, ImageFolderDataModule, convert, export_onnx, load_packed
from lightning_prom.models.architectures import BUILDERS, build
from lightning_prom.models.info import describe
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING

FLOAT32, FLOAT64, ENGINE, ONNX = "PyTorch float32", "PyTorch float64", "Engine", "ONNX Runtime"
MOST_DRIFT, MOST_POINTS = 2, 0.3
BATCH_SIZE = 16


def logits_by_runner(model: nn.Module, batches: list[Tensor] | DataLoader) -> dict[str, Tensor]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory() as folder:
        path = export_onnx(model, Path(folder, "model.onnx"), next(iter(batches)).shape[1:])
        session = onnxruntime.InferenceSession(path, options)
    wide = copy.deepcopy(model).double()
    runners: dict[str, Callable[[Tensor], Tensor]] = {
        FLOAT32: model,
        FLOAT64: lambda images: wide(images.double()),
        ENGINE: Engine(model, threads),
        ONNX: lambda images: torch.tensor(session.run(None, {"images": images.numpy()})[0]),
    }
    results = [[run(images) for run in runners.values()] for images in batches]
    return dict(zip(runners, map(torch.cat, zip(*results, strict=True)), strict=True))


def drifts(logits: dict[str, Tensor]) -> dict[str, float]:
    return {name: (values - logits[FLOAT32]).abs().mean().item() for name, values in logits.items()}


def trained(file: Path, folder: Path, limit: int | None) -> bool:
    model = load_packed(file).eval()
    description = describe(model)
    data = ImageFolderDataModule(folder)
    if description.preprocessing is None:
        raise SystemExit(f"The model {NO_PREPROCESSING}")
    data.follow(description)
    data.setup("validate")
    everything = data.val_dataloader().dataset
    chosen = torch.randperm(len(everything), generator=torch.manual_seed(0))[:limit].tolist()
    images = Subset(everything, chosen)
    labels = torch.tensor([everything.samples[index][1] for index in chosen])
    batches = DataLoader(images, BATCH_SIZE, collate_fn=lambda items: everything.collate(items)[0])

    logits = logits_by_runner(model, batches)
    if len(logits[FLOAT32]) != len(labels):
        sys.exit(f"Some images in {folder} cannot be read. `prom validate` names them.")
    drift = drifts(logits)
    top1 = {
        name: 100 * (v.argmax(1) == labels).double().mean().item() for name, v in logits.items()
    }
    print(
        f"{len(labels):,} images\n\n| | Top-1, % | Drift | Over float64's |\n|---|---:|---:|---:|"
    )
    for name in logits:
        ratio = drift[name] / drift[FLOAT64]
        print(f"| {name} | {top1[name]:.2f} | {drift[name]:.4f} | {ratio:.2f}× |")
    is_whole = len(labels) == len(everything)
    return all(
        drift[name] <= MOST_DRIFT * drift[FLOAT64]
        and (not is_whole or abs(top1[name] - top1[FLOAT32]) <= MOST_POINTS)
        for name in (ENGINE, ONNX)
    )


def variants(names: list[str]) -> bool:
    """With random weights, and batch-norm statistics taken from random images of 64 px."""
    print(f"| | Drift of float64 | {ENGINE} | {ONNX} |\n|---|---:|---:|---:|")
    agree = True
    for name in names or BUILDERS:
        torch.manual_seed(0)
        model = convert(build(name))
        for module in model.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.momentum = None
        calibration, *batches = torch.randn(3, BATCH_SIZE, 3, 64, 64)
        model(calibration)
        drift = drifts(logits_by_runner(model.eval(), batches))
        engine, onnx = drift[ENGINE] / drift[FLOAT64], drift[ONNX] / drift[FLOAT64]
        print(f"| {name} | {drift[FLOAT64]:.4f} | {engine:.2f}× | {onnx:.2f}× |", flush=True)
        agree &= max(engine, onnx) <= MOST_DRIFT
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("trained", help="accuracy and drift of a packed file")
    command.add_argument("file", type=Path)
    command.add_argument("folder", type=Path)
    command.add_argument("--limit", type=int, help="use a seeded sample of this many images")
    command.set_defaults(check=trained)
    command = commands.add_parser("variants", help="drift of the paper's networks, untrained")
    command.add_argument("names", nargs="*")
    command.set_defaults(check=variants)
    arguments = vars(parser.parse_args())
    with torch.no_grad():
        sys.exit(0 if arguments.pop("check")(**arguments) else 1)


if __name__ == "__main__":
    main()
