"""`distill`: from a teacher and photos to a finished student."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import nn
from torch.utils.data import DataLoader

from lightning_prom.errors import PROMError, check_number
from lightning_prom.files import PathLike
from lightning_prom.models.architectures import identify
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import facts_of
from lightning_prom.runtime.preprocessing import Size, checked_size, sides
from lightning_prom.training.callback import PROMCallback
from lightning_prom.training.distillation.lessons import Crops
from lightning_prom.training.distillation.module import Distiller
from lightning_prom.training.distillation.photos import first_images, photos_of
from lightning_prom.training.distillation.schedule import Schedule
from lightning_prom.training.distillation.start import finish, start
from lightning_prom.transfer.families import outline

_SMALL_CROP = 128
_CALIBRATION_IMAGES = 128


def distill(
    teacher: nn.Module,
    images: PathLike | Sequence[PathLike] | DataLoader[Any],
    student: nn.Module | str | None = None,
    *,
    minutes: float | None = None,
    steps: int | None = None,
    image_size: Size | None = None,
    batch_size: int | None = None,
    reuse: int = 1,
    smallest_size: int | None = None,
    frozen_stride: int | None = None,
    balance: bool = True,
    survey: PathLike | None = None,
    lr_factor: float = 1,
    ckpt_path: PathLike | None = None,
    **trainer_options: Any,
) -> nn.Module:
    """A PROM network that has learned to give the teacher's outputs. It needs no labels.

    The result is in eval mode, on the CPU, and has the teacher's labels, preprocessing and
    licence in its `.info`. The networks that are passed in stay unchanged.

    Args:
        teacher: A trained classifier, float or PROM.
        images: A folder of photos in any layout, a list of folders, or a DataLoader whose images
            are preprocessed for the teacher. A few are set aside to measure agreement.
        student: None is the teacher's own architecture. A variant's name or a network with random
            weights inherits what it can from the teacher. A trained network goes on from its own.
        minutes: The time that everything should take. The default is 30.
        steps: The number of optimizer steps, in the place of `minutes`.
        image_size: The size of the crops to learn from. The result keeps the teacher's size.
        batch_size: Crops per step on each device. A DataLoader sets this and `image_size` itself.
        reuse: How often the student sees each crop, on average. The teacher sees it once. Above 1,
            up to 2 GB of its outputs are kept, and a DataLoader's batches are filled up from them.
        smallest_size: The student begins with crops shrunk to this size, which then grow.
        frozen_stride: A trained student keeps its first blocks as they are, up to the one that
            has shrunk the crops by this factor. A step then takes far less time.
        balance: Draw photos so that the teacher's rare classes come up as often as its common ones.
            Turn it off for folders that cover them evenly, which saves the time for a survey.
        survey: A file that keeps the teacher's guesses for the photos, which later runs add to.
        lr_factor: Scales all learning rates. A short run of a trained student does better below 1.
        ckpt_path: A checkpoint of the same call, to go on from.
        trainer_options: For Lightning's Trainer, such as `devices`, `logger` and `callbacks`.
    """
    schedule = Schedule(minutes, steps)
    if not isinstance(teacher, nn.Module) or not isinstance(student, nn.Module | str | None):
        raise PROMError("The teacher must be a network, and the student a network or a name.")
    if isinstance(images, DataLoader) and (image_size or batch_size):
        raise PROMError("A DataLoader sets the image size and the batch size. Leave them out.")
    if batch_size is not None:
        check_number("batch_size", batch_size, least=2, whole=True)
    check_number("reuse", reuse, least=1, whole=True)
    check_number("lr_factor", lr_factor, least=1e-6, most=100)
    if smallest_size is not None:
        check_number("smallest_size", smallest_size, least=1, whole=True)
    if frozen_stride is not None:
        check_number("frozen_stride", frozen_stride, least=2, whole=True)
    if frozen_stride and smallest_size:
        raise PROMError("Frozen blocks see crops of one size. Leave out smallest_size.")
    if survey is not None and not balance:
        raise PROMError("A survey serves only to balance the photos. Leave out survey.")
    if limits := sorted({"max_epochs", "max_steps", "max_time"} & trainer_options.keys()):
        raise PROMError(f"Set the length of the run with minutes or steps, not {limits[0]}.")
    facts = facts_of(teacher)
    preprocessing = facts.preprocessing or Preprocessing()
    usual = _default_crop(teacher, student, preprocessing)
    crop = checked_size("image_size", usual if image_size is None else image_size)
    photos = photos_of(images, preprocessing, survey)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # every process, and a resumed run, starts from the same network
        batches = first_images(photos.crops(crop, 16), _CALIBRATION_IMAGES)
        begun = start(teacher, student, batches)
        if frozen_stride:
            begun.freeze(frozen_stride, batches[0])
        if begun.front and ckpt_path is None:
            begun.front.teach(begun.trainee, begun.teacher, batches, schedule)
        if begun.front:
            begun.front.fix(begun.trainee)
    batch_size = batch_size or (32 if begun.trainee is begun.student else 16)
    crops = Crops(crop, min(crop, usual, key=sides), batch_size, reuse, smallest_size, balance)
    trainer = _trainer(trainer_options)
    if trainer.is_global_zero and ckpt_path is None:
        print(f"The student starts from {begun.origin}.", flush=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You're resuming from a checkpoint that ended")
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
        module = Distiller(begun, photos, schedule, crops, lr_factor)
        trainer.fit(module, ckpt_path=None if ckpt_path is None else os.fspath(ckpt_path))

    result = finish(begun).cpu()
    own = describe(student) if isinstance(student, nn.Module) else Description()
    name = student if isinstance(student, str) else None
    licences = dict.fromkeys(filter(None, (facts.license, own.license)))
    facts = replace(
        facts.after_training(same_head=True),
        architecture=identify(result, name or own.architecture or facts.architecture),
        data=photos.name,
        teacher=facts.name or facts.architecture,
        base=own.name or own.base,
        license=" AND ".join(licences) or None,  # the weights derive from both
    )
    attach(result, facts)
    return result


def _default_crop(
    teacher: nn.Module, student: nn.Module | str | None, whole: Preprocessing
) -> Size:
    """Small crops teach the most in a given time, but an unknown network may take one size only."""
    networks = [network for network in (teacher, student) if isinstance(network, nn.Module)]
    height, width = sides(whole.image_size)
    if height == width > _SMALL_CROP and all(map(outline, networks)):
        return _SMALL_CROP
    return whole.image_size


class _QuietCallback(PROMCallback):
    def _announce(self, *_: Any) -> None:
        """Its counts and costs would be those of the folded form, which is not the result."""


def _trainer(options: dict[str, Any]) -> Trainer:
    given = options.get("callbacks") or []
    callbacks = [
        _QuietCallback(weight_decay_reset=False, warm_start=False),
        *(given if isinstance(given, list) else [given]),
    ]
    defaults: dict[str, Any] = {
        "logger": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    options = defaults | options | {"callbacks": callbacks, "max_epochs": -1}
    return Trainer(**options)
