"""Take many architectures through the whole product, and compare the outputs along the way.

    python benchmarks/sweep.py [NAME ...]

A name is torchvision/NAME or timm/NAME. The default is the smallest network of every family of
classifiers in torchvision, and of 27 families in timm. The weights are random. Each network is
converted, trained for a step, priced, packed, loaded by name, and run by the engine and by ONNX
Runtime. If it runs wholly in C, its scales are then fixed, and it runs without PyTorch, as a C
folder and as a static ONNX file.

The table gives the distance of each result's logits from the trained network's, as a share of their
size. Rounding lets float errors grow, so the yardstick is PyTorch itself: the farthest that it gets
in float64, or on images that are changed by a millionth. For fixed scales, they are changed by one
int8 step.
"""

import argparse
import copy
import ctypes
import logging
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import onnxruntime
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom import (
    Engine,
    ImageClassifier,
    convert,
    estimate_cost,
    export_onnx,
    load_packed,
    save_packed,
)
from lightning_prom.export.c_folder import c_sources
from lightning_prom.export.calibration.scales import peak_meter, with_scales
from lightning_prom.export.onnx.static import static_onnx
from lightning_prom.export.packing import redescribed
from lightning_prom.files import write_folder
from lightning_prom.models.architectures import build
from lightning_prom.models.description import Description
from lightning_prom.runtime import Model, container
from lightning_prom.runtime.steps import read_steps, write_steps

TORCHVISION = """
    alexnet convnext_tiny densenet121 efficientnet_b0 efficientnet_v2_s googlenet inception_v3
    maxvit_t mnasnet0_5 mobilenet_v2 mobilenet_v3_small regnet_x_400mf regnet_y_400mf resnet18
    resnext50_32x4d shufflenet_v2_x0_5 squeezenet1_1 swin_t swin_v2_t vgg11 vgg11_bn vit_b_32
    wide_resnet50_2
"""
TIMM = """
    convnext_atto convnextv2_atto cspresnet50 densenet121 dla34 dpn68 efficientnet_b0
    ese_vovnet19b_dw fastvit_t8 fbnetc_100 ghostnet_050 hrnet_w18_small lcnet_035 mixnet_s
    mobilenetv3_small_050 mobilenetv4_conv_small mobileone_s0 regnety_002 repvgg_a0 repvit_m0_9
    res2net50_26w_4s resnest14d resnet18 rexnet_100 seresnet18 tf_efficientnet_lite0
    tf_efficientnetv2_b0
"""
NAMES = [
    f"{library}/{name}"
    for library, names in (("torchvision", TORCHVISION), ("timm", TIMM))
    for name in names.split()
]
SIDES = {"inception": 299, "maxvit": 224, "vit": 224}  # the others take any size
CLASSES = 10


def sweep(name: str, folder: Path) -> tuple[str, bool]:
    """The table's row, and whether every result is as close as rounding allows."""
    torch.manual_seed(0)
    side = SIDES.get(name.partition("/")[2].partition("_")[0], 64)
    batch = torch.randn(8, 3, side, side)
    model = train_a_step(convert(build(name, CLASSES)), batch)
    layers = estimate_cost(model, (3, side, side)).layers
    work = [(layer.format, layer.outputs * layer.fan_in) for layer in layers]
    ternary = sum(n for format, n in work if format == "ternary") / sum(n for _, n in work)

    path = save_packed(model, folder / "model.safetensors", input_size=(3, side, side))
    loaded = load_packed(path)
    engine = Engine(loaded)
    with torch.no_grad():
        expected = model(batch)

        def distance(result: Tensor | np.ndarray) -> float:
            return float((torch.as_tensor(result) - expected).norm() / expected.norm())

        def drift(noise: float) -> float:
            return max(distance(model(batch + noise * torch.rand_like(batch))) for _ in range(2))

        own = [
            max(drift(1e-6), distance(copy.deepcopy(model).double()(batch.double()))),
            distance(loaded(batch)),
            distance(engine(batch)),
            distance(in_onnx(export_onnx(loaded, folder / "own.onnx"), batch)),
        ]
        fixed = []
        if container.read_metadata(path)["program"]:
            fixed = [drift(float(batch.max()) / 127)]
            fixed += map(distance, with_fixed_scales(path, batch))
    figures = " | ".join(
        [*(f"{distance:.1e}" for distance in own + fixed), *[""] * (4 - len(fixed))]
    )
    row = f"| {name} | {ternary:.0%} | {len(engine.in_pytorch)} | {figures} |"
    return row, all(d <= max(3 * group[0], 0.02) for group in (own, fixed) for d in group)


def fix_scales(path: Path, images: Tensor) -> None:
    """Without the comparison that save_packed makes: a random network's classes are all ties."""
    file = container.read(path)
    steps = read_steps(file, file.metadata["program"])
    scaled = with_scales(steps, [*map(peak_meter(steps), images.numpy())])
    file = file._replace(metadata=file.metadata | {"program": write_steps(scaled)})
    path.write_bytes(redescribed(file, Description.from_dict(file.metadata)))


def with_fixed_scales(path: Path, images: Tensor) -> Iterator[np.ndarray]:
    """The logits from the runtime, from a C folder and from a static ONNX file."""
    fix_scales(path, images)
    yield Model(path)(images.numpy())
    yield in_c_folder(path, images.numpy(), path.with_name("c"))
    yield in_onnx(static_onnx(container.read(path), symmetric=False), images)


def in_onnx(file: Path | bytes, batch: Tensor) -> np.ndarray:
    return onnxruntime.InferenceSession(file).run(None, {"images": batch.numpy()})[0]


def in_c_folder(path: Path, batch: np.ndarray, folder: Path, outputs: int = CLASSES) -> np.ndarray:
    """It is built without optimization, which is many times quicker."""
    write_folder(folder, c_sources(container.read(path), "swept"))
    subprocess.run(["make", "-s", "-C", folder, "CFLAGS=-O0 -fPIC", "LDFLAGS=-shared"], check=True)
    library = ctypes.CDLL(str((folder / "example").resolve()))
    library.swept_new.restype = ctypes.c_void_p
    model, logits = (
        ctypes.c_void_p(library.swept_new()),
        np.empty((len(batch), outputs), np.float32),
    )
    for image, row in zip(batch, logits, strict=True):
        library.swept_run(model, image.ctypes, row.ctypes)
    library.swept_free(model)
    return logits


def train_a_step(model: nn.Module, images: Tensor) -> nn.Module:
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0  # so that one step leaves usable statistics
            nn.init.ones_(module.bias)  # or a deep random network blows up any rounding error
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(
        accelerator="cpu", max_steps=1, limit_val_batches=0, enable_checkpointing=False, **quiet
    )
    data = TensorDataset(images, torch.arange(len(images)) % CLASSES)
    loader = DataLoader(data, len(images))
    trainer.fit(ImageClassifier(model), loader, loader)
    return model.eval()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    names = parser.parse_args().names
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    onnxruntime.set_default_logger_severity(3)  # errors only
    columns = ["PyTorch", "Packed", "Engine", "ONNX", "PyTorch, one step"]
    columns += ["Fixed scales", "C folder", "Static ONNX"]
    print(f"| Network | Ternary multiply-adds | Parts in PyTorch | {' | '.join(columns)} |")
    print("|---|" + "---:|" * (2 + len(columns)))
    failed = []
    for name in names:
        try:
            with tempfile.TemporaryDirectory() as folder:
                row, agrees = sweep(name, Path(folder))
        except Exception as error:  # go on, so that one run shows every failure
            row, agrees = f"| {name} | {' '.join(repr(error).split())[:300]} |", False
        print(row, flush=True)
        failed += [] if agrees else [name]
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return len(failed) > 0


if __name__ == "__main__":
    sys.exit(main())
