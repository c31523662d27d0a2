"""Score packed files and their teachers on a recipe's test photos."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from lightning_prom.files import write_atomically
from lightning_prom.models.description import Description
from zoo.cli.build_zoo.photos import Labelled
from zoo.cli.build_zoo.recipe import TestSet
from zoo.cli.predictor import Predictor
from zoo.filenames import WEIGHTS_FILE

_BATCH = 8


@dataclass(frozen=True, eq=False)
class TestPhotos:
    source: TestSet
    photos: Labelled


def with_test_accuracy(packed: bytes, description: Description, test: TestPhotos) -> Description:
    """The description with the accuracy of that packed file, in the engine."""
    with tempfile.TemporaryDirectory() as folder:
        top1, top5 = _scores(Predictor(write_atomically(Path(folder, WEIGHTS_FILE), packed)), test)
    return replace(
        description,
        accuracy=top1,
        accuracy_top5=top5,
        measured_on=test.source.description,
        measured_count=len(test.photos),
        chose_checkpoint=False,
        public_names=[*description.public_names, test.source.description],
    )


@cache  # many variants share a teacher
def teacher_top1(source: str, architecture: str | None, test: TestPhotos) -> float:
    return _scores(Predictor(source, use_engine=False, architecture=architecture), test)[0]


def _scores(model: Predictor, test: TestPhotos) -> tuple[float, float]:
    hits = []
    for start in range(0, len(test.photos), _BATCH):
        paths, labels = zip(*test.photos[start : start + _BATCH], strict=True)
        logits = model.run(np.stack([model.preprocessing.array(path) for path in paths]))
        hits.append(np.argsort(-logits, axis=1)[:, :5] == np.array(labels)[:, None])
    shares = np.concatenate(hits).mean(0)
    return round(float(shares[0]), 4), round(float(shares.sum()), 4)
