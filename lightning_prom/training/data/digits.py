"""scikit-learn's 1,797 handwritten digits as an image folder, which needs no download."""

from pathlib import Path

import numpy as np
from PIL import Image

from lightning_prom.errors import import_extra


def write_digits(root: Path) -> None:
    """Every fifth image of each digit goes to val/, and the rest to train/."""
    digits = import_extra("sklearn.datasets", "demo").load_digits()
    for label in range(10):
        for index, pixels in enumerate(digits.images[digits.target == label]):
            folder = root / ("train" if index % 5 else "val") / str(label)
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray((pixels * (255 / 16)).astype(np.uint8)).save(folder / f"{index}.png")
