"""Score packed files and their teachers on a recipe's test photos."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_prom.errors import PROMError
from lightning_prom.files import sha256_of
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import Model
from lightning_prom.runtime.preprocessing import Preprocessing
from zoo.cli.build_zoo.notes import fingerprint, read_notes, write_notes
from zoo.cli.build_zoo.photos import Labelled
from zoo.loading import load
from zoo.model_files import locate
from zoo.registry import VARIANTS

_BATCH = 8


@dataclass(frozen=True)
class Exam:
    description: str
    photos: Labelled
    folder: Path  # of the photos

    def measured(self, file: Path, facts: Description) -> Description:
        """The facts with the accuracy of that packed file, in the engine."""
        model = Model(file, torch.get_num_threads())
        top1, top5 = self._scores(model, model.preprocessing)
        return replace(
            facts,
            accuracy=top1,
            accuracy_top5=top5,
            measured_on=self.description,
            measured_count=len(self.photos),
            chose_checkpoint=False,
            public_names=[*facts.public_names, self.description],
        )

    @torch.inference_mode()
    def teacher_top1(self, source: str, architecture: str | None) -> float:
        """Measured once for all of its students."""
        notes = self.folder.with_name("teachers.json")
        is_bundled = source.partition(":")[0] in VARIANTS  # and so a build may replace it
        weights = identity(str(locate(source)[0]) if is_bundled else source)
        key = f"{weights} on {fingerprint([self.folder])}"
        if (top1 := read_notes(notes).get(key)) is None:
            teacher = load(source, architecture=architecture).eval()
            top1, _ = self._scores(
                lambda images: teacher(torch.from_numpy(images)).numpy(),
                describe(teacher).preprocessing,
            )
            write_notes(notes, read_notes(notes) | {key: top1})
        return top1

    def _scores(
        self, network: Callable[[np.ndarray], np.ndarray], preprocessing: Preprocessing | None
    ) -> tuple[float, float]:
        if preprocessing is None:
            raise PROMError(
                "The teacher does not say how to prepare a photo for it, so nothing can be "
                "measured. Choose another, or remove test_photos from the recipe."
            )
        hits = []
        for start in range(0, len(self.photos), _BATCH):
            paths, labels = zip(*self.photos[start : start + _BATCH], strict=True)
            logits = network(np.stack([preprocessing.array(path) for path in paths]))
            hits.append(np.argsort(-logits, axis=1)[:, :5] == np.array(labels)[:, None])
        shares = np.concatenate(hits).mean(0)
        return round(float(shares[0]), 4), round(float(shares.sum()), 4)


def identity(source: str) -> str:
    """A name stands for itself, and a path for what it holds now."""
    path = locate(source)[0] if Path(source).exists() else None
    return sha256_of(path)[:12] if path else source
