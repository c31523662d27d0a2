"""`distill`: from a teacher and photos to a finished student."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lightning_prom.errors import PROMError, check_number, listing
from lightning_prom.export.metadata import with_metadata
from lightning_prom.files import PathLike
from lightning_prom.models.architectures import identify
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.ptq.families import trunk
from lightning_prom.runtime.preprocessing import Size, checked_size, sides
from lightning_prom.training.distillation import checkpoints, initializers
from lightning_prom.training.distillation.annealing import Annealing
from lightning_prom.training.distillation.coverage import check_coverage
from lightning_prom.training.distillation.finish import make_ready_to_train
from lightning_prom.training.distillation.initializers.own_weights import from_checkpoint
from lightning_prom.training.distillation.photos import Batches, Folders, first_images, folders_in
from lightning_prom.training.distillation.schedule import Schedule
from lightning_prom.training.distillation.selection import Judge, better_than_trained
from lightning_prom.training.distillation.settings import Settings
from lightning_prom.training.distillation.start import Setup
from lightning_prom.training.distillation.straight_through import StraightThrough
from lightning_prom.training.launching import new_trainer
from lightning_prom.training.metadata import has_made
from lightning_prom.training.norms import NormClasses

_SMALL_CROP = 128
_CALIBRATION_IMAGES, _PREPARING_BATCH = 128, 16
_ANNEALING_BATCH, _PLAIN_BATCH, _GPU_BATCH = 16, 32, 128


def distill(
    teacher: nn.Module,
    images: PathLike | Sequence[PathLike] | DataLoader[Any],
    student: nn.Module | str | None = None,
    *,
    terms: int | dict[str, int] | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    image_size: Size | None = None,
    batch_size: int | None = None,
    reuse: int = 1,
    smallest_size: int | None = None,
    balance: bool = True,
    only_covered_classes: bool = False,
    lr_factor: float = 1,
    preprocessing: Mapping[str, Any] | None = None,
    ckpt_path: PathLike | None = None,
    **trainer_options: Any,
) -> nn.Module:
    """A PROM network that has learned to give the teacher's outputs. It needs no labels.

    The result is in eval mode, on the CPU, and has the teacher's labels, preprocessing and
    licence in its `.info`. The networks that are passed in stay unchanged. If training does not
    improve on the student's start or on a warm start, the better of those is returned.

    Args:
        teacher: A trained classifier, float or PROM.
        images: A folder of photos in any layout, a list of folders, or a DataLoader whose images
            are preprocessed for the teacher. A few are set aside to measure agreement. A photo
            whose folder is named after one of the teacher's classes has that class as its label.
        student: None is the teacher's own architecture. A variant's name or a network with random
            weights inherits what it can from the teacher. A trained network goes on from its own.
        terms: Of each ternary weight, as in `Scheme`. None is one term, unless the student starts
            from a PROM network, whose terms it keeps.
        minutes: The time that everything should take. The default is 30.
        steps: The number of optimizer steps, in the place of `minutes`.
        image_size: The size of the crops to learn from. The result keeps the teacher's size.
        batch_size: Crops per step on each device. A DataLoader sets this and `image_size` itself.
        reuse: How often the student sees each crop, on average. The teacher sees it once. Above 1,
            up to 2 GB of its outputs are kept, and a DataLoader's batches are filled up from them.
        smallest_size: The student begins with crops shrunk to this size, which then grow.
        balance: Draw photos so that the teacher's rare classes come up as often as its common ones.
            Turn it off for folders that cover them evenly. That saves the teacher a look at them.
        only_covered_classes: Run although the photos lack some of the teacher's classes, which the
            student then forgets. Without it, such photos are refused.
        lr_factor: Scales all learning rates.
        preprocessing: How to prepare photos for a teacher that does not record it: `image_size`,
            `mean`, `std` and the other such arguments of `save_packed`.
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
    if limits := sorted({"max_epochs", "max_steps", "max_time"} & trainer_options.keys()):
        raise PROMError(f"Set the length of the run with minutes or steps, not {limits[0]}.")
    trainer = _trainer(trainer_options)
    on_cpu, is_new = _is_on_cpu(trainer), ckpt_path is None
    record, keys = checkpoints.Record(anneals_solved=not on_cpu), list[str]()
    if ckpt_path is not None:
        record, keys = checkpoints.read(ckpt_path)

    description = with_metadata(metadata_of(teacher), teacher, **preprocessing or {})
    photos = _photos(images, description, record.split)
    fingerprint = checkpoints.fingerprint(teacher)
    record.check(fingerprint, photos.inventory)
    record = replace(record, teacher=fingerprint, photos=photos.inventory)
    whole = (
        description.preprocessing or Preprocessing()
    ).image_size  # of no matter to a DataLoader
    small = _small_crop(teacher, student, whole)
    usual = small if on_cpu else whole
    crop = checked_size("image_size", usual if image_size is None else image_size)
    full, look = max(crop, whole, key=sides), min(crop, small, key=sides)
    say = partial(print, flush=True) if trainer.is_global_zero else lambda _: None

    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)  # every process, and a resumed run, starts from the same network
        batches = first_images(photos.crops(crop, _PREPARING_BATCH), _CALIBRATION_IMAGES)
        crops = _preparing_crops(photos, full) if is_new else None
        setup = Setup(
            teacher, student, batches, crops, schedule, record.anneals_solved, terms, keys
        )
        if is_new and not only_covered_classes:
            names = description.labels or [*map(str, range(setup.classes))]
            if missing := check_coverage(photos, setup.frozen, names, look):
                say(f"Few photos or none show {listing(missing)}, which the student may forget.")
        initializer = initializers.choose(setup)
        if is_new:
            say(f"The student starts from {initializers.ORIGINS[initializer]}.")
        start = initializer(setup) if record.has_initializer else from_checkpoint(setup, keys)
    on_a_core = _ANNEALING_BATCH if start.folded else _PLAIN_BATCH
    settings = Settings(
        photos=photos,
        schedule=schedule,
        record=record,
        crop_size=crop,
        full_size=full,
        look_size=look,
        batch_size=batch_size or (on_a_core if on_cpu else _GPU_BATCH),
        reuse=reuse,
        smallest_size=smallest_size,
        balance=balance,
        lr_factor=lr_factor,
    )
    module = (Annealing if start.folded else StraightThrough)(setup, start, settings)
    untrained = module.student()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You're resuming from a checkpoint that ended")
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
        norms = NormClasses(module)
        trainer.fit(module, ckpt_path=None if ckpt_path is None else os.fspath(ckpt_path))
        norms.restore(module)

    result = module.student().cpu()
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        judge, crops = Judge(setup.frozen.cpu(), photos.set_aside()), _preparing_crops(photos, full)
        if better := better_than_trained(result, untrained, setup, judge, crops):
            name, result = better
            say(
                f"After {schedule.seconds_used / 60:.1f} minutes and {trainer.global_step:,} "
                f"steps, training has not improved on {name}, so that is the student. Its "
                f"agreement is {judge.agreement(result):.1%}. A longer run may do better."
            )
        last = first_images(photos.crops(full, _PREPARING_BATCH), _CALIBRATION_IMAGES)
        make_ready_to_train(result, start, last)
    attach(result, _description(result, student, description, photos, batches[0]))
    return result


def _preparing_crops(photos: Folders | Batches, size: Size) -> Iterator[Tensor]:
    for images, _ in photos.crops(size, _PREPARING_BATCH):
        yield images.to("cpu", torch.float32, memory_format=torch.channels_last)


def _description(
    result: nn.Module,
    student: nn.Module | str | None,
    teacher: Description,
    photos: Folders | Batches,
    images: Tensor,
) -> Description:
    steps = teacher.preprocessing
    if isinstance(photos, Batches) and not (steps and has_made(steps, images)):
        _, channels, height, width = images.shape
        teacher = replace(teacher, preprocessing=None, input_shape=(channels, height, width))
    own = describe(student) if isinstance(student, nn.Module) else Description()
    name = student if isinstance(student, str) else own.architecture or teacher.architecture
    return replace(
        teacher.after_training(same_head=True).under(own.license),  # it derives from both
        architecture=identify(result, name),
        activation=teacher.activation or "softmax",  # through which its loss compares the two
        data=photos.name,
        teacher=teacher.name or teacher.architecture,
        base=own.name or own.base,
    )


def _photos(images: object, teacher: Description, split: str) -> Folders | Batches:
    if isinstance(images, DataLoader):
        return Batches(images)
    folders = folders_in(images)
    if split == "position":  # such runs took ImageNet's preprocessing where the teacher had none
        return Folders(folders, teacher.preprocessing or Preprocessing(), split=split)
    if teacher.preprocessing is None:
        raise PROMError(
            "The teacher does not record how to prepare a photo for it. Give the values that it "
            "was trained with, as in preprocessing={'image_size': 224, 'mean': (0.485, 0.456, "
            "0.406), 'std': (0.229, 0.224, 0.225)}, or with prom distill's --teacher-size, --mean "
            "and --std."
        )
    return Folders(folders, teacher.preprocessing, teacher.classes or (), split)


def _small_crop(teacher: nn.Module, student: nn.Module | str | None, whole: Size) -> Size:
    """It teaches a CPU the most in a given time, but an unknown network may take one size only."""
    networks = [network for network in (teacher, student) if isinstance(network, nn.Module)]
    height, width = sides(whole)
    if height == width > _SMALL_CROP and all(map(trunk, networks)):
        return _SMALL_CROP
    return whole


def _is_on_cpu(trainer: Trainer) -> bool:
    return trainer.strategy.root_device.type == "cpu"


def _trainer(options: dict[str, Any]) -> Trainer:
    given = options.get("callbacks") or []
    callbacks = given if isinstance(given, list) else [given]
    defaults: dict[str, Any] = {
        "devices": 1,  # several would start the caller's script again, which a notebook cannot do
        "logger": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    return new_trainer(**defaults | options | {"callbacks": callbacks, "max_epochs": -1})
