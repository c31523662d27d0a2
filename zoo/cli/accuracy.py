"""Measure a stored model's accuracy on a folder."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_prom import ImageFolderDataModule
from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.training.data.folders import TEST_NAMES, VAL_NAMES
from lightning_prom.training.data.holdout import Overlap
from lightning_prom.training.data.module import TEST_AS_VALIDATION
from lightning_prom.training.data.splits import Split
from lightning_prom.training.data.table import table_name
from lightning_prom.training.metrics import Scores
from zoo.cli.predictor import Predictor
from zoo.cli.validation import Prediction, Validation


@dataclass(frozen=True)
class Measurement(Validation):
    overlap: Overlap = Overlap()  # noqa: RUF009, as it is a tuple
    is_held_out: bool = False  # whether the images are a share of a folder without splits
    unreadable: int = 0  # the images that are left out of the figures


def validate(model: Predictor, root: PathLike, split: Split = "val", **options: Any) -> Measurement:
    """`options` are for the data module."""
    data = data_for(model.description, len(model.labels), root, split, **options)
    scores = Scores()
    predictions: list[Prediction] = []
    for images, truths, paths, _ in data.evaluation_loader(split).batches():
        if not paths:
            continue
        logits = torch.from_numpy(model.run(images.numpy()))
        scores.add(logits, truths, data.multilabel)
        predictions += (_sets_of if data.multilabel else _choices_of)(paths, truths, logits)
    means = {name: round(float(mean), 6) for name, mean in scores.finish().items()}
    top5 = means["top5"] if len(model.labels) > 5 else None
    is_held_out = (
        split == "val" and not data.splits.layout.val and bool(data.splits.samples("train"))
    )
    if is_held_out and "val_fraction" not in options:
        _check_same_images(means["top1"], len(predictions), model.description, data.root)
    return Measurement(
        *(means["top1"], top5, means["loss"], data.splits.source(split), model.labels, predictions),
        balanced_accuracy=means["balanced_accuracy"],
        f1=means["f1"],
        overlap=data.splits.overlap(split),
        is_held_out=is_held_out,
        unreadable=len(data.splits.samples(split)) - len(predictions),
    )


def _choices_of(paths: list[str], truths: Tensor, logits: Tensor) -> Iterator[Prediction]:
    shares, choices = logits.softmax(1).max(1)
    return map(Prediction, paths, truths.tolist(), choices.tolist(), shares.tolist())


def _sets_of(paths: list[str], truths: Tensor, logits: Tensor) -> Iterator[Prediction]:
    for path, truth, scores in zip(paths, truths > 0, logits, strict=True):
        surest = (scores.abs().sigmoid() * (truth != (scores > 0))).max()
        sets = (tuple(row.nonzero().flatten().tolist()) for row in (truth, scores > 0))
        yield Prediction(path, next(sets), next(sets), float(surest))


def with_measured_accuracy(
    packed: bytes, description: Description, root: PathLike, **options: Any
) -> Description:
    """The description with the accuracy that `prom validate` finds for a packed file."""
    with tempfile.TemporaryDirectory() as folder:
        model = Predictor(write_atomically(Path(folder, "model.safetensors"), packed))
        # The file itself neither names its data nor lists its photos.
        model.description = replace(
            model.description, data=description.data, split=description.split
        )
        measured = validate(model, root, **options)
    return replace(
        description.without_accuracy(),
        accuracy=measured.top1,
        accuracy_top5=measured.top5,
        measured_on=_measured_on(measured, description),
        measured_count=measured.images,
        chose_checkpoint=chose_checkpoint(measured, description),
    )


def _measured_on(measured: Measurement, description: Description) -> str | None:
    """None stands for the validation images. The text is shipped, so it names no folder."""
    trained, validated = measured.overlap
    if measured.unreadable:
        source = _measured_on(replace(measured, unreadable=0), description)
        return f"{source or 'the validation images'}, without {measured.unreadable:,} unreadable"
    if trained:
        return "local images, some of which the model was trained on"
    if validated == 1:
        return description.measured_on if description.measured_on == TEST_AS_VALIDATION else None
    return "local images" + ", some of which validated its training" * bool(validated)


def chose_checkpoint(measured: Measurement, description: Description) -> bool | None:
    """Whether these images chose the weights. None if that is unknown, or true of only some."""
    share, chose = measured.overlap.validated, description.validation_chose
    if share == 1 or chose is False:
        return chose
    return False if share == 0 and chose else None


def data_for(
    description: Description, outputs: int, root: PathLike, split: Split, **options: Any
) -> ImageFolderDataModule:
    """The folder as the model knows it: with its classes, its preprocessing and its split."""
    if description.split and description.data == table_name(Path(root).expanduser()):
        options = description.split.get("photos", {}).get("columns", {}) | options
    data = ImageFolderDataModule(root, **options)
    description = _with_names(description, outputs, data)
    if (
        split != "train"
        and "val_fraction" not in options
        and _may_be_unseen(data, description, outputs)
    ):
        whole = ImageFolderDataModule(root, **options, val_fraction=1)
        whole.follow(description)
        data = data if whole.splits.overlap(split).trained else whole
    data.follow(description)
    return data


def _may_be_unseen(data: ImageFolderDataModule, description: Description, outputs: int) -> bool:
    """Whether the folder is plainly not the one that the model was trained on."""
    name = data.splits.layout.name
    if {name.lower(), data.root.name.lower().removesuffix(".csv")} & {*VAL_NAMES, *TEST_NAMES}:
        return True
    return (
        data.num_classes < outputs
        and name != description.data
        and not data.splits.layout.has_splits
    )


def _with_names(description: Description, outputs: int, data: ImageFolderDataModule) -> Description:
    """A model without names takes folders that bear the numbers of its outputs."""
    if description.classes or description.labels:
        return description
    numbers = [str(number) for number in range(outputs)]
    if not {*data.classes} <= {*numbers}:
        raise PROMError(
            f"The model's {outputs} outputs have no names, so the classes of {data.root} cannot be "
            "matched to them. Add the names with prom export MODEL NEW --labels, or call each "
            "folder by the number of its output, from 0."
        )
    return replace(description, classes=numbers)


def _check_same_images(top1: float, count: int, description: Description, root: Path) -> None:
    """Version 0.1.0 recorded no split, so only its figure shows that the folder has changed."""
    is_by_position = (description.split or {}).get("sizes") is not None
    if (
        not is_by_position
        or description.accuracy is None
        or description.data != root.resolve().name
    ):
        return
    if top1 > description.accuracy + max(0.02, 2.5 / count):  # runners differ by a photo or two
        raise PROMError(
            f"The model scored {description.accuracy:.1%} on the images held out of {root}, and "
            f"would now score {top1:.1%}, so these are likely ones that it was trained on. Put the "
            "folder back as it was, or give the --seed and --val-fraction of its run."
        )
