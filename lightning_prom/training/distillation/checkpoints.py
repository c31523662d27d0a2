"""A run goes on only with the teacher, the student and the photos that it began with.

A run of version 1 also goes on by its own rules: it has no polish, its student has a PReLU for each
ReLU6 and is neither refitted, solved for nor given another family's blocks, and its photos were set
aside by their position. If it had frozen its first blocks, they learn again, but are still not
compared with the teacher's.
"""

import os
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from lightning_prom.training.data.inventory import changes
from lightning_prom.training.distillation.course import Start
from lightning_prom.training.distillation.photos import Batches, Folders

KEY = "lightning_prom_distillation"
VERSION = 2

_FOREIGN = (
    "The checkpoint is not from distilling this teacher into this student. Resume with those that "
    "it was made with, or start a new run."
)


class Stored(NamedTuple):
    version: int
    matches: int


def read(path: PathLike) -> Stored:
    if not Path(path).is_file():
        raise PROMError(f"There is no checkpoint {os.fspath(path)}. Check the path.")
    checkpoint = torch.load(path, "cpu", mmap=True, weights_only=True)
    if not checkpoint.get(KEY):
        raise PROMError(_FOREIGN)
    if checkpoint[KEY]["version"] > VERSION:
        raise PROMError("The checkpoint is from a newer release. Upgrade lightning-prom.")
    matches = {key.split(".")[1] for key in checkpoint["state_dict"] if key.startswith("matches.")}
    return Stored(checkpoint[KEY]["version"], len(matches))


def origins(start: Start, photos: Folders | Batches) -> dict[str, Any]:
    return {"teacher": start.teacher_sizes, "photos": photos.inventory}


def check(
    checkpoint: dict[str, Any], module: nn.Module, start: Start, photos: Folders | Batches
) -> None:
    checkpoint.get("callbacks", {}).pop("_QuietCallback", None)  # which version 1 had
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
    for old, new in zip_longest(before["photos"], now["photos"]):
        if changed := changes(old or {}, new or {}):
            raise PROMError(
                f"The photos have changed since the run began ({changed}). Put them back as they "
                "were, or start a new run."
            )
