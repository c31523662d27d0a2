"""Five epochs with default settings, from the bundled weights and from scratch.

python benchmarks/fine_tuning.py FOLDER [--variant NAME] [--image-size N] [--record]

Without --image-size, the photos are preprocessed as the weights record. If FOLDER has the flower
photos, --record writes the mean into the registry as the bundled set's `flowers_accuracy`.
"""

import argparse
import statistics
from dataclasses import replace

from lightning.pytorch import Trainer, seed_everything

import zoo
from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback
from zoo.cli.process import tuned_and_quiet
from zoo.registry import VARIANTS, read_sets


def final_top1(root: str, variant: str, size: int | None, pretrained: bool, seed: int) -> float:
    seed_everything(seed)
    data = ImageFolderDataModule(root, image_size=size, batch_size=32)
    model = zoo.load(variant, num_classes=data.num_classes, pretrained=pretrained)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = Trainer(
        max_epochs=5,
        check_val_every_n_epoch=5,
        callbacks=[PROMCallback()],
        enable_model_summary=False,
        **quiet,
    )
    trainer.fit(ImageClassifier(model), data)
    return 100 * trainer.callback_metrics["val/top1"].item()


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
    parser.add_argument(
        "--starts", nargs="+", choices=("zoo", "scratch"), default=("zoo", "scratch")
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    if options.record and options.image_size:
        parser.error("the registry's figure is at the weights' own size")
    for start in options.starts:
        run = (options.root, options.variant, options.image_size, start == "zoo")
        results = [final_top1(*run, seed) for seed in options.seeds]
        each = ", ".join(f"{result:.1f}" for result in results)
        print(f"| {start} | {statistics.mean(results):.1f}% | {each} |", flush=True)
        if options.record and start == "zoo":
            record(options.variant, statistics.mean(results) / 100)


if __name__ == "__main__":
    with tuned_and_quiet():
        main()
