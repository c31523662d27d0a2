"""Five epochs with default settings, from the bundled weights and from scratch.

python benchmarks/fine_tuning.py FOLDER [--variant NAME] [--image-size N]

Without --image-size, the photos are preprocessed as the weights record.
"""

import argparse
import statistics

from lightning.pytorch import Trainer, seed_everything

import zoo
from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback
from lightning_prom.models.info import describe
from zoo.cli.process import tuned_and_quiet


def final_top1(root: str, variant: str, size: int | None, pretrained: bool, seed: int) -> float:
    seed_everything(seed)
    data = ImageFolderDataModule(root, image_size=size or 224, batch_size=32)
    model = zoo.load(variant, num_classes=data.num_classes, pretrained=pretrained)
    if size is None:
        data.preprocessing = describe(model).preprocessing or data.preprocessing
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root")
    parser.add_argument("--variant", default="prom-mobilenetv2-1.5")
    parser.add_argument("--image-size", type=int)
    parser.add_argument(
        "--starts", nargs="+", choices=("zoo", "scratch"), default=("zoo", "scratch")
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    options = parser.parse_args()
    for start in options.starts:
        run = (options.root, options.variant, options.image_size, start == "zoo")
        results = [final_top1(*run, seed) for seed in options.seeds]
        each = ", ".join(f"{result:.1f}" for result in results)
        print(f"| {start} | {statistics.mean(results):.1f}% | {each} |", flush=True)


if __name__ == "__main__":
    with tuned_and_quiet():
        main()
