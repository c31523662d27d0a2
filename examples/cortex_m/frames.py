"""Write frames.bin, which stands in for the board's camera, from a folder of photos.

python frames.py flowers.safetensors flowers/val/roses
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lightning_prom.runtime import Model
from lightning_prom.runtime.folders import image_files


def frames_of(model: Model, photos: Iterable[Path]) -> np.ndarray:
    """Each photo as it was framed in training, in rows of pixels, with a byte for each channel."""
    inputs = np.stack([model.prepare(photo) for photo in photos]).transpose(0, 2, 3, 1)
    values = inputs * model.preprocessing.std + model.preprocessing.mean
    return (255 * values).round().astype(np.uint8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("photos", type=Path)
    options = parser.parse_args()
    frames_of(Model(options.model), image_files(options.photos)).tofile("frames.bin")
