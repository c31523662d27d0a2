"""A run goes on only with the teacher, the student and the photos that it began with.

A run of version 1 also goes on by its own rules: it has no polish, its student has a PReLU for each
ReLU6 and is not refitted for lost channels, and its photos were set aside by their position.
"""

import os
from itertools import zip_longest
from typing import Any

import torch
from torch import nn

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from lightning_prom.training.data.inventory import changes
from lightning_prom.training.distillation.photos import Batches, Folders
from lightning_prom.training.distillation.start import Start

KEY = "lightning_prom_distillation"
VERSION = 2

_FOREIGN = (
    "The checkpoint is not from distilling this teacher into this student. Resume with those that "
    "it was made with, or start a new run."
)


def version_of(path: PathLike) -> int:
    if not os.path.isfile(path):  # noqa: PTH113
        raise PROMError(f"There is no checkpoint {os.fspath(path)}. Check the path.")
    stored = torch.load(path, "cpu", mmap=True, weights_only=True).get(KEY)
    if not stored:
        raise PROMError(_FOREIGN)
    if stored["version"] > VERSION:
        raise PROMError("The checkpoint is from a newer release. Upgrade lightning-prom.")
    return stored["version"]


def origins(start: Start, photos: Folders | Batches) -> dict[str, Any]:
    return {"teacher": start.teacher_sizes, "photos": photos.inventory}


def check(
    checkpoint: dict[str, Any], module: nn.Module, start: Start, photos: Folders | Batches
) -> None:
    now = origins(start, photos)
    before = now | checkpoint[KEY]  # version 1 has no origins
    shapes = [
        {k: v.shape for k, v in s.items()} for s in (checkpoint["state_dict"], module.state_dict())
    ]
    if shapes[0] != shapes[1] or before["teacher"].shape != now["teacher"].shape:
        raise PROMError(_FOREIGN)
    if not torch.allclose(before["teacher"].cpu(), now["teacher"], rtol=1e-5):
        raise PROMError(
            "The teacher has other weights than when the run began. Resume with the teacher that "
            "it began with, or start a new run."
        )
    for old, new in zip_longest(before["photos"], now["photos"], fillvalue={}):
        if changed := changes(old, new):
            raise PROMError(
                f"The photos have changed since the run began ({changed}). Put them back as they "
                "were, or start a new run."
            )
