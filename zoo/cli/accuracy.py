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
from zoo.cli.answers import Answer, Validation
from zoo.cli.predictor import Predictor


@dataclass(frozen=True)
class Measurement(Validation):
    overlap: Overlap = Overlap()  # noqa: RUF009, as it is a tuple
    is_held_out: bool = False  # whether the images are a share of a folder without splits


def validate(model: Predictor, root: PathLike, split: Split = "val", **options: Any) -> Measurement:
    """`options` are for the data module."""
    data = data_for(model.facts, len(model.labels), root, split, **options)
    scores = Scores()
    answers: list[Answer] = []
    for images, truths, paths, _ in data.evaluation_loader(split).batches():
        if not paths:
            continue
        logits = torch.from_numpy(model.run(images.numpy()))
        scores.add(logits, truths, data.multilabel)
        answers += (_sets_of if data.multilabel else _choices_of)(paths, truths, logits)
    means = {name: round(float(mean), 6) for name, mean in scores.finish().items()}
    top5 = means["top5"] if len(model.labels) > 5 else None
    is_held_out = (
        split == "val" and not data.splits.layout.val and bool(data.splits.samples("train"))
    )
    if is_held_out and "val_fraction" not in options:
        _check_same_images(means["top1"], len(answers), model.facts, data.root)
    return Measurement(
        *(means["top1"], top5, means["loss"], data.splits.source(split), model.labels, answers),
        balanced_accuracy=means["balanced_accuracy"],
        f1=means["f1"],
        overlap=data.splits.overlap(split),
        is_held_out=is_held_out,
    )


def _choices_of(paths: list[str], truths: Tensor, logits: Tensor) -> Iterator[Answer]:
    shares, guesses = logits.softmax(1).max(1)
    return map(Answer, paths, truths.tolist(), guesses.tolist(), shares.tolist())


def _sets_of(paths: list[str], truths: Tensor, logits: Tensor) -> Iterator[Answer]:
    for path, truth, scores in zip(paths, truths > 0, logits, strict=True):
        surest = (scores.abs().sigmoid() * (truth != (scores > 0))).max()
        sets = (tuple(row.nonzero().flatten().tolist()) for row in (truth, scores > 0))
        yield Answer(path, next(sets), next(sets), float(surest))


def with_measured_accuracy(packed: bytes, facts: Description, root: PathLike) -> Description:
    """The facts with the accuracy that `prom validate` finds for a packed file."""
    with tempfile.TemporaryDirectory() as folder:
        model = Predictor(write_atomically(Path(folder, "model.safetensors"), packed))
        # The file itself neither names its data nor lists its photos.
        model.facts = replace(model.facts, data=facts.data, split=facts.split)
        measured = validate(model, root)
    return replace(
        facts.without_accuracy(),
        accuracy=measured.top1,
        accuracy_top5=measured.top5,
        measured_on=_measured_on(measured, facts),
        measured_count=measured.images,
        chose_checkpoint=chose_checkpoint(measured, facts),
    )


def _measured_on(measured: Measurement, facts: Description) -> str | None:
    """None stands for the validation images. The text is shipped, so it names no folder."""
    trained, validated = measured.overlap
    if trained:
        return "local images, some of which the model was trained on"
    if validated == 1:
        return facts.measured_on if facts.measured_on == TEST_AS_VALIDATION else None
    return "local images" + ", some of which validated its training" * bool(validated)


def chose_checkpoint(measured: Measurement, facts: Description) -> bool | None:
    """Whether these images chose the weights. None if that is unknown, or true of only some."""
    share, chose = measured.overlap.validated, facts.validation_chose
    if share == 1 or chose is False:
        return chose
    return False if share == 0 and chose else None


def data_for(
    facts: Description, outputs: int, root: PathLike, split: Split, **options: Any
) -> ImageFolderDataModule:
    """The folder as the model knows it: with its classes, its preprocessing and its split."""
    if facts.split and facts.data == table_name(Path(root).expanduser()):
        options = facts.split.get("photos", {}).get("columns", {}) | options
    data = ImageFolderDataModule(root, **options)
    facts = _with_names(facts, outputs, data)
    if split != "train" and "val_fraction" not in options and _may_be_unseen(data, facts, outputs):
        whole = ImageFolderDataModule(root, **options, val_fraction=1)
        whole.follow(facts)
        data = data if whole.splits.overlap(split).trained else whole
    data.follow(facts)
    if split == "test" and not data.splits.is_for_testing(split):
        lacking = (
            "rows whose split is test"
            if data.root.is_file()
            else "test/ with a folder for each class"
        )
        raise PROMError(f"{root} has no {lacking}. Use --split val.")
    return data


def _may_be_unseen(data: ImageFolderDataModule, facts: Description, outputs: int) -> bool:
    """Whether the folder is plainly not the one that the model was trained on."""
    name = data.splits.layout.name
    if {name.lower(), data.root.name.lower().removesuffix(".csv")} & {*VAL_NAMES, *TEST_NAMES}:
        return True
    return data.num_classes < outputs and name != facts.data and not data.splits.layout.has_splits


def _with_names(facts: Description, outputs: int, data: ImageFolderDataModule) -> Description:
    """A model without names takes folders that bear the numbers of its outputs."""
    if facts.classes or facts.labels:
        return facts
    numbers = [str(number) for number in range(outputs)]
    if not {*data.classes} <= {*numbers}:
        raise PROMError(
            f"The model's {outputs} outputs have no names, so the classes of {data.root} cannot be "
            "matched to them. Add the names with prom export MODEL NEW --labels, or call each "
            "folder by the number of its output, from 0."
        )
    return replace(facts, classes=numbers)


def _check_same_images(top1: float, count: int, facts: Description, root: Path) -> None:
    """Version 0.1.0 recorded no split, so only its figure shows that the folder has changed."""
    is_by_position = (facts.split or {}).get("sizes") is not None
    if not is_by_position or facts.accuracy is None or facts.data != root.resolve().name:
        return
    if top1 > facts.accuracy + max(0.02, 2.5 / count):  # runners differ by a photo or two
        raise PROMError(
            f"The model scored {facts.accuracy:.1%} on the images that it held out of {root}, and "
            f"would now score {top1:.1%}, so these are likely ones that it was trained on. Put the "
            "folder back as it was, or give the --seed and --val-fraction of its run."
        )
