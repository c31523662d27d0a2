from itertools import cycle

import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader

from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.distillation import initializers
from lightning_prom.training.distillation.schedule import Schedule
from lightning_prom.training.distillation.start import Setup
from tests.relatives import pictures

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "only_covered_classes": True}
PREPROCESSING = Preprocessing(16, 20, (0.5,) * 3, (0.25,) * 3, "bicubic")


def loader(count=200):
    return DataLoader(pictures(count, size=16), 16)


def _setup(teacher, student, batches, steps=None):
    """Without steps, the slow preparations are skipped."""
    return Setup(teacher, student, batches, steps and cycle(batches), Schedule(steps=steps))


def initializer(teacher, student):
    return initializers.choose(_setup(teacher, student, [pictures(32)])).__name__


@torch.no_grad()
def start(*arguments, **options):
    given = _setup(*arguments, **options)
    return initializers.choose(given)(given)


def miss(student, teacher):
    """The mean distance between their probabilities, on pictures that neither has seen."""
    images = pictures(200, seed=9, size=16)
    with torch.no_grad():
        return float((student(images).softmax(1) - teacher(images).softmax(1)).abs().sum(1).mean())


def described(network):
    facts = Description(
        preprocessing=PREPROCESSING,
        classes=list("abcde"),
        labels=list("abcde"),
        license="mit",
        accuracy=0.9,
        name="owner/teacher",
    )
    attach(network, facts)
    return network


class Seen(Callback):
    def __init__(self):
        self.images = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.images += batch[0].sum((1, 2, 3)).tolist()
