"""What a run stores beside its weights, and how the checkpoints of earlier releases are migrated.

A run goes on only with the teacher, the student and the photos that it began with.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike
from lightning_prom.training.data.inventory import changes

KEY = "lightning_prom_distillation"
VERSION = 3

_FOREIGN = (
    "The checkpoint is not from distilling this teacher into this student. Resume with those that "
    "it was made with, or start a new run."
)


@dataclass(frozen=True)
class Record:
    """What is settled when a run begins.

    Attributes:
        teacher: Its `fingerprint`. None where an early release did not record it.
        photos: The inventory of each folder, likewise.
        split: The rule by which photos are set aside.
        anneals_solved: As in `Setup`.
        has_initializer: Whether today's initializers give the student the form that it has.
    """

    teacher: Tensor | None = None
    photos: Sequence[dict[str, int]] | None = None
    split: str = "content"
    anneals_solved: bool = False
    has_initializer: bool = True

    def check(self, teacher: Tensor, photos: Sequence[dict[str, int]]) -> None:
        if self.teacher is None or self.photos is None:
            return
        if self.teacher.shape != teacher.shape:
            raise PROMError(_FOREIGN)
        if not torch.allclose(self.teacher, teacher, rtol=1e-5):
            raise PROMError(
                "The teacher has other weights than when the run began. Resume with the teacher "
                "that it began with, or start a new run."
            )
        for old, new in zip_longest(self.photos, photos):
            if changed := changes(old or {}, new or {}):
                raise PROMError(
                    f"The photos have changed since the run began ({changed}). Put them back as "
                    "they were, or start a new run."
                )


def fingerprint(network: nn.Module) -> Tensor:
    """The norm of each parameter. Unlike a hash, it holds on a machine that rounds differently."""
    return torch.stack([p.detach().cpu().double().norm() for p in network.parameters()])


def read(path: PathLike) -> tuple[Record, list[str]]:
    """With the keys of its state dict."""
    if not Path(path).is_file():
        raise PROMError(f"There is no checkpoint {os.fspath(path)}. Check the path.")
    checkpoint = torch.load(path, "cpu", mmap=True, weights_only=True)
    if not checkpoint.get(KEY):
        raise PROMError(_FOREIGN)
    if checkpoint[KEY]["version"] > VERSION:
        raise PROMError("The checkpoint is from a newer release. Upgrade lightning-prom.")
    migrate(checkpoint)
    record = Record(**{field.name: checkpoint[KEY][field.name] for field in fields(Record)})
    return record, [*checkpoint["state_dict"]]


def migrate(checkpoint: dict[str, Any]) -> None:
    """Bring it to today's version, in place."""
    stored, state = checkpoint[KEY], checkpoint["state_dict"]
    matches = [key for key in state if key.startswith("matches.")]
    if stored["version"] == 1:
        # Its student keeps its weights, and the last adapter, which is part of its last layer.
        last = f"matches.{max((int(key.split('.')[1]) for key in matches), default=0)}."
        has_adapter = last + "weight" in state
        for key in matches:
            tensor = state.pop(key)
            if has_adapter and key.startswith(last):
                state[key.replace(last, "matches.0.")] = tensor
        checkpoint["optimizer_states"] = []
        checkpoint.get("callbacks", {}).pop("_QuietCallback", None)
        known = Record(split="position", has_initializer=False)
        checkpoint[KEY] = vars(known) | stored
    elif stored["version"] == 2:
        checkpoint[KEY] = vars(Record(split="name", anneals_solved=bool(matches))) | stored


def check_shapes(checkpoint: dict[str, Any], module: nn.Module) -> None:
    ours, stored = module.state_dict(), checkpoint["state_dict"]
    if {k: v.shape for k, v in ours.items()} != {k: v.shape for k, v in stored.items()}:
        raise PROMError(_FOREIGN)
