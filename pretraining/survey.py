"""Let the teacher look at every photo once, so that no run has to.

    python pretraining/survey.py PHOTOS FILE

FILE is what `prom distill --survey` takes.
"""

import argparse
from pathlib import Path

import torch
from torch import nn

from lightning_prom.models.info import describe
from lightning_prom.training.distillation.balance import Survey
from lightning_prom.training.distillation.folding import freeze
from lightning_prom.training.distillation.photos import Folders
from zoo.cli.process import keep_freed_memory
from zoo.starting import trained_network
from zoo.trained import DISTILLED_TEACHER

SIZE, CLASSES = 96, 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("file", type=Path)
    options = parser.parse_args()
    keep_freed_memory()
    teacher = trained_network(DISTILLED_TEACHER, None)
    preprocessing = describe(teacher).preprocessing
    assert preprocessing is not None
    layers = [name for name, part in teacher.named_modules() if isinstance(part, nn.Conv2d)]
    freeze(teacher, layers, torch.zeros(2, 3, SIZE, SIZE))
    teacher.to(memory_format=torch.channels_last)
    photos = Folders([options.photos], preprocessing)
    survey = Survey.empty(len(photos), CLASSES)
    survey.look(photos.whole(SIZE, survey.unseen, workers=0), teacher, is_late=lambda: False)
    survey.save(options.file, photos.fingerprint)


if __name__ == "__main__":
    main()
