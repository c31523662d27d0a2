"""Accuracy of float networks that are made ternary by the warm start, and by plain rounding.

    python benchmarks/warm_start.py DATA [--networks ...] [--rows ...] [--seeds ...]

ResNet-50 starts from ImageNet weights. The small networks are first trained in float on DATA.
"""

import argparse
import copy
import logging
import statistics
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import timm
import torch
from lightning.pytorch import Callback, LightningModule, Trainer, seed_everything
from torch import nn

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback
from lightning_prom.models.architectures import build
from lightning_prom.runtime.preprocessing import IMAGENET_MEAN, IMAGENET_STD
from lightning_prom.training.hardware import has_fast_bfloat16

# The same for every network, whatever it records.
FRAMING: dict[str, Any] = {
    "mean": IMAGENET_MEAN,
    "std": IMAGENET_STD,
    "crop_ratio": 1,
    "interpolation": "bilinear",
}
PRETRAINED = "resnet50.a1_in1k"
NETWORKS = [PRETRAINED, "mobilenet_v2", "regnet_x_400mf"]
ROWS = {"float": None, "rounded": {"warm_start": False}, "warm": {}}
"""The arguments of each row's PROMCallback, if it has one."""


class Result(NamedTuple):
    before: float | None
    after: float
    seconds: float


class AccuracyAtStart(Callback):
    """Top-1 after the conversion and the warm start, before the first step."""

    top1: float | None = None

    @torch.no_grad()
    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if self.top1 is None:
            module.eval()
            with torch.random.fork_rng(devices=[]):
                batches = trainer.datamodule.val_dataloader()
                hits = [module(x.to(module.device)).argmax(1).cpu() == y for x, y in batches]
            self.top1 = 100 * torch.cat(hits).float().mean().item()
            module.train()


def fit(
    network: nn.Module,
    data: ImageFolderDataModule,
    epochs: int,
    callbacks: list[Callback],
    bfloat16: bool = False,
    optimizer: str = "adamw",
    lr: float = 5e-4,
) -> float:
    """Train in place, and return the last epoch's top-1 in percent."""
    trainer = Trainer(
        max_epochs=epochs,
        check_val_every_n_epoch=epochs,
        callbacks=callbacks,
        precision="bf16-mixed" if bfloat16 else "32-true",
        devices=1,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    network = network.to(memory_format=torch.channels_last)
    trainer.fit(ImageClassifier(network, optimizer=optimizer, lr=lr), datamodule=data)
    return 100 * trainer.callback_metrics["val/top1"].item()


def float_network(name: str, data: ImageFolderDataModule, cache: Path | None) -> nn.Module:
    """A small network after 6 epochs from scratch."""
    seed_everything(0, verbose=False)
    network = build(f"torchvision/{name}", data.num_classes)
    if cache and (cache / f"{name}.pth").exists():
        network.load_state_dict(torch.load(cache / f"{name}.pth"))
        return network
    top1 = fit(network, data, epochs=6, callbacks=[], optimizer="muon", lr=2e-3)
    print(f"{name}, trained in float: {top1:.1f}", flush=True)
    if cache:
        cache.mkdir(parents=True, exist_ok=True)
        torch.save(network.state_dict(), cache / f"{name}.pth")
    return network


def fine_tune(
    small: nn.Module | None, data: ImageFolderDataModule, row: str, seed: int, epochs: int
) -> Result:
    """Fine-tune a copy of the small network, or else the pretrained one."""
    seed_everything(seed, verbose=False)
    callbacks: list[Callback] = [] if ROWS[row] is None else [PROMCallback(**ROWS[row])]
    at_start, began = AccuracyAtStart(), time.process_time()
    if small is None:  # its head is new, so there is no accuracy at the start
        network = timm.create_model(PRETRAINED, pretrained=True, num_classes=data.num_classes)
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        top1 = fit(network, data, epochs, callbacks, has_fast_bfloat16(device))
    else:
        top1 = fit(copy.deepcopy(small), data, epochs, [*callbacks, at_start])
    return Result(at_start.top1, top1, time.process_time() - began)


def summary(values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    each = f" ({', '.join(f'{value:.1f}' for value in known)})" if len(known) > 1 else ""
    return f"{statistics.mean(known):.1f}{each}" if known else "–"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="an image folder")
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--epochs", type=int, help="default: 2 for ResNet-50, and 1 for the others")
    parser.add_argument("--cache", type=Path, help="a folder to keep the small float networks in")
    options = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning\\.")

    lines = [
        "| Network | Start | Top-1 at once | Top-1 fine-tuned | CPU s a run |",
        "|---" * 5 + "|",
    ]
    for name in options.networks:
        size, epochs = (128, 2) if name == PRETRAINED else (64, 1)
        data = ImageFolderDataModule(
            options.data, size, 32, augmentation="light", num_workers=0, **FRAMING
        )
        small = None if name == PRETRAINED else float_network(name, data, options.cache)
        for row in options.rows:
            results = []
            for seed in options.seeds:
                results.append(fine_tune(small, data, row, seed, options.epochs or epochs))
                print(f"{name}, {row}, seed {seed}: {results[-1]}", flush=True)
            before, after, seconds = map(list, zip(*results, strict=True))
            cells = name, row, summary(before), summary(after), f"{statistics.mean(seconds):.0f}"
            lines.append(f"| {' | '.join(cells)} |")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
