"""Run the two examples' packed files as a device would: with NumPy and Pillow, and no PyTorch.

python on_device.py segmenter.safetensors street.png
python on_device.py detector.safetensors cells.jpg --anchors anchors.npy
"""

import argparse
from pathlib import Path

import numpy as np

from lightning_prom.runtime import Model

LEAST_SCORE, MOST_OVERLAP, MOST_PER_CLASS = 0.01, 0.45, 200


def segment(model: Model, photo: Path) -> np.ndarray:
    """The class of each pixel of the network's input."""
    return model(model.preprocessing.array(photo)[None])[0].argmax(0)


def detect(model: Model, anchors: np.ndarray, photo: Path) -> dict[str, np.ndarray]:
    """Boxes in pixels of the network's input, with their scores and the numbers of their labels."""
    outputs = model(model.preprocessing.array(photo)[None])
    logits, shifts = outputs["cls_logits"][0], outputs["bbox_regression"][0]
    scores = np.exp(logits - np.logaddexp.reduce(logits, 1, keepdims=True))

    # SSD gives each box as a shift and a growth of its anchor, times 10 and 5.
    sizes = anchors[:, 2:] - anchors[:, :2]
    centres = anchors[:, :2] + sizes * (0.5 + shifts[:, :2] / 10)
    halves = sizes * np.exp(shifts[:, 2:] / 5) / 2
    _, height, width = model.preprocessing.input_size
    boxes = np.hstack([centres - halves, centres + halves]).clip(0, [width, height] * 2)

    classes = range(1, scores.shape[1])  # 0 is the background
    found = [(row, label) for label in classes for row in _best_apart(boxes, scores[:, label])]
    rows, labels = np.array(found, int).reshape(-1, 2).T
    return {"boxes": boxes[rows], "scores": scores[rows, labels], "labels": labels}


def _best_apart(boxes: np.ndarray, scores: np.ndarray) -> list[int]:
    """Non-maximum suppression."""
    rows = np.argsort(-scores)[:MOST_PER_CLASS]
    rows, kept = rows[scores[rows] > LEAST_SCORE], []
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(1)
    while len(rows):
        best, rows = rows[0], rows[1:]
        kept.append(best)
        ends = np.minimum(boxes[best, 2:], boxes[rows, 2:])
        shared = (ends - np.maximum(boxes[best, :2], boxes[rows, :2])).clip(0).prod(1)
        rows = rows[shared <= MOST_OVERLAP * (areas[best] + areas[rows] - shared)]
    return kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("photo", type=Path)
    parser.add_argument("--anchors", type=Path, help="of a detector")
    options = parser.parse_args()
    model = Model(options.model)
    if options.anchors:
        found = detect(model, np.load(options.anchors), options.photo)
        for box, score, label in zip(*found.values(), strict=True):
            if score > 0.5:
                print(f"{model.labels[label]} {score:.0%} at {box.round().astype(int).tolist()}")
    else:
        classes = segment(model, options.photo)
        for number, pixels in zip(*np.unique(classes, return_counts=True), strict=True):
            print(f"{model.labels[number]} {pixels / classes.size:.1%}")


if __name__ == "__main__":
    main()
