"""Default fine-tuning on few photos, beside logistic regression on the frozen embeddings.

    python -m benchmarks.few_photos FOLDER [--counts 5 20 100] [OPTIONS OF prom fit]

FOLDER has train/ and val/. Each seed draws its own photos of each class. A run is scored after its
last epoch, on all of val/. The regression is scikit-learn's, with its default settings.
"""

import argparse
import random
import statistics
import tempfile
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression

import zoo
from benchmarks.fine_tuning import last_top1
from lightning_prom import Engine, ImageFolderDataModule
from lightning_prom.layers import is_converted
from lightning_prom.models.info import describe
from zoo.cli.process import tuned_and_quiet


def draw(root: Path, count: int, seed: int, folder: Path) -> Path:
    for source in sorted((root / "train").iterdir()):
        (target := folder / "train" / source.name).mkdir(parents=True)
        for photo in random.Random(seed).sample(sorted(source.iterdir()), count):
            (target / photo.name).symlink_to(photo.absolute())
    (folder / "val").symlink_to((root / "val").absolute())
    return folder


def by_regression(photos: Path, options: argparse.Namespace) -> float:
    network = zoo.load(options.weights, num_classes=0).requires_grad_(False)
    data = ImageFolderDataModule(photos, options.image_size)
    data.follow(describe(network), binding=False)
    embed = Engine(network) if is_converted(network) else network

    def embedded(split: str) -> list[np.ndarray]:
        batches = ((embed(images), labels) for images, labels in data.evaluation_loader(split))
        return [*map(np.concatenate, zip(*batches, strict=True))]

    return LogisticRegression(max_iter=1000).fit(*embedded("train")).score(*embedded("val"))


def by_fine_tuning(photos: Path, seed: int, options: argparse.Namespace, more: list[str]) -> float:
    given = {"weights": options.weights, "data": photos, "image-size": options.image_size}
    given |= {"seed_everything": seed, "trainer.check_val_every_n_epoch": 10}
    return last_top1(given, *more)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path)
    parser.add_argument("--weights", default="prom-mobilenetv2-1.5")
    parser.add_argument("--image-size", type=int, default=128)
    parser.add_argument("--counts", nargs="+", type=int, default=(5, 20, 100))
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2))
    options, more = parser.parse_known_args()
    print("| Photos of each class | Logistic regression | `prom fit` |\n|---:|---:|---:|")
    for count in options.counts:
        pairs = []
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as folder:
                photos = draw(options.root, count, seed, Path(folder, "photos"))
                pairs += [
                    (by_regression(photos, options), by_fine_tuning(photos, seed, options, more))
                ]
        cells = (
            f"{statistics.mean(each):.1%} ({', '.join(f'{100 * top1:.1f}' for top1 in each)})"
            for each in zip(*pairs, strict=True)
        )
        print(f"| {count} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with tuned_and_quiet():
        main()
