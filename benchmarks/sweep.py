"""Take many architectures through the whole product, and compare the outputs along the way.

    python benchmarks/sweep.py [NAME ...]

A name is torchvision/NAME or timm/NAME. The default is the smallest network of every family of
classifiers in torchvision, and of 25 families in timm. The weights are random. Each network is
converted, trained for a step, priced, packed, loaded by name, and run by the engine and by ONNX
Runtime. The table gives the distance of each result's logits from the trained network's, as a share
of their size. Rounding lets float errors grow, so the yardstick is PyTorch itself: the farthest
that it gets in float64, or on images that are changed by a millionth.
"""

import argparse
import copy
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import lightning.pytorch as pl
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
from lightning_prom.models.architectures import build

TORCHVISION = """
    alexnet convnext_tiny densenet121 efficientnet_b0 efficientnet_v2_s googlenet inception_v3
    maxvit_t mnasnet0_5 mobilenet_v2 mobilenet_v3_small regnet_x_400mf regnet_y_400mf resnet18
    resnext50_32x4d shufflenet_v2_x0_5 squeezenet1_1 swin_t swin_v2_t vgg11 vgg11_bn vit_b_32
    wide_resnet50_2
"""
TIMM = """
    convnext_atto convnextv2_atto cspresnet50 densenet121 dla34 dpn68 efficientnet_b0
    ese_vovnet19b_dw fbnetc_100 ghostnet_050 hrnet_w18_small lcnet_035 mixnet_s
    mobilenetv3_small_050 mobilenetv4_conv_small mobileone_s0 regnety_002 repvgg_a0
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
    images = torch.randn(8, 3, side, side)
    model = train_a_step(convert(build(name, CLASSES)), images)
    layers = estimate_cost(model, (3, side, side)).layers
    work = [(layer.format, layer.outputs * layer.fan_in) for layer in layers]
    ternary = sum(n for format, n in work if format == "ternary") / sum(n for _, n in work)

    loaded = load_packed(save_packed(model, folder / "model.safetensors"))
    engine = Engine(loaded)
    session = onnxruntime.InferenceSession(export_onnx(loaded, folder / "m.onnx", (3, side, side)))
    with torch.no_grad():
        expected = model(images)
        others = [model(images + 1e-6 * torch.randn_like(images)) for _ in range(2)]
        others.append(copy.deepcopy(model).double()(images.double()).float())
        results = [
            max(others, key=lambda other: float((other - expected).norm())),
            loaded(images),
            engine(images),
            torch.from_numpy(session.run(None, {"images": images.numpy()})[0]),
        ]
    distances = [float((result - expected).norm() / expected.norm()) for result in results]
    figures = " | ".join(f"{distance:.1e}" for distance in distances)
    row = f"| {name} | {ternary:.0%} | {len(engine.in_pytorch)} | {figures} |"
    return row, all(distance <= max(3 * distances[0], 0.02) for distance in distances)


def train_a_step(model: nn.Module, images: Tensor) -> nn.Module:
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0  # so that one step leaves usable statistics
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
    print(
        "| Network | Ternary multiply-adds | Parts in PyTorch | PyTorch | Packed | Engine | ONNX |"
    )
    print("|---|---:|---:|---:|---:|---:|---:|")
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
