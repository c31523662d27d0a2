"""Five epochs with default settings: from the bundled weights, from a float network, from scratch.

python benchmarks/fine_tuning.py FOLDER [--variant NAME] [--starts zoo float scratch] [--record]

The float network gets a head of zeros and a row for each of --float-rates. Without --image-size,
the photos are preprocessed as the weights record. If FOLDER has the flower photos, --record writes
the mean into the registry as the bundled set's `flowers_accuracy`.
"""

import argparse
import statistics
from dataclasses import replace

from lightning.pytorch import Trainer, seed_everything
from torch import nn

import zoo
from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback
from lightning_prom.models.architectures import find_head
from zoo.cli.process import tuned_and_quiet
from zoo.registry import VARIANTS, read_sets

STARTS = ("zoo", "float", "scratch")


def final_top1(options: argparse.Namespace, start: str, seed: int, **settings: float) -> float:
    seed_everything(seed)
    data = ImageFolderDataModule(options.root, image_size=options.image_size, batch_size=32)
    if start == "float":
        model = zoo.load(options.float, num_classes=data.num_classes)
        nn.init.zeros_(find_head(model).weight)
    else:
        model = zoo.load(options.variant, num_classes=data.num_classes, pretrained=start == "zoo")
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = Trainer(
        max_epochs=5,
        check_val_every_n_epoch=5,
        callbacks=[] if start == "float" else [PROMCallback()],
        enable_model_summary=False,
        **quiet,
    )
    trainer.fit(ImageClassifier(model, **settings), data)
    return 100 * trainer.callback_metrics["val/top1"].item()


def report(options: argparse.Namespace, start: str, **settings: float) -> float:
    """Prints a row of the table, and returns its mean."""
    results = [final_top1(options, start, seed, **settings) for seed in options.seeds]
    name = ", ".join([start, *(f"{key} {value:g}" for key, value in settings.items())])
    each = ", ".join(f"{result:.1f}" for result in results)
    print(f"| {name} | {statistics.mean(results):.1f}% | {each} |", flush=True)
    return statistics.mean(results)


def record(name: str, accuracy: float) -> None:
    """Beside the hash of the weights that were measured, or not at all."""
    variant, _, tag = name.partition(":")
    weights = next(each for each in VARIANTS[variant].weights if tag in ("", each.tag))
    if weights.sha256 not in {each.sha256 for each in read_sets(variant)}:
        raise SystemExit(f"{name} was replaced while it was measured. Run this again.")
    print(f"Recorded in {replace(weights, flowers_accuracy=round(accuracy, 4)).save(variant)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root")
    parser.add_argument("--variant", default="prom-mobilenetv2-1.5")
    parser.add_argument("--image-size", type=int)
    parser.add_argument("--starts", nargs="+", choices=STARTS, default=STARTS)
    parser.add_argument("--float", default="timm/mobilenetv2_100.ra_in1k")
    parser.add_argument("--float-rates", nargs="+", type=float, default=(1e-3, 3e-4))
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    if options.record and options.image_size:
        parser.error("the registry's figure is at the weights' own size")
    for start in options.starts:
        for settings in [{"lr": lr} for lr in options.float_rates] if start == "float" else [{}]:
            mean = report(options, start, **settings)
        if options.record and start == "zoo":
            record(options.variant, mean / 100)


if __name__ == "__main__":
    with tuned_and_quiet():
        main()
