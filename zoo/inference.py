"""Run a stored model on a folder or on loose files."""

import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_prom import Engine, ImageFolderDataModule
from lightning_prom.errors import PROMError, warn
from lightning_prom.export.packing import pack
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.architectures import head_size
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import UnreadableImage, read_image
from lightning_prom.training.data.folders import VAL_NAMES, image_files
from lightning_prom.training.metrics import Scores
from zoo.loading import is_checkpoint, load, locate


class Accuracy(NamedTuple):
    top1: float
    top5: float
    loss: float
    images: int


class Prediction(NamedTuple):
    path: str
    guesses: list[tuple[str, float]]  # labels with their probabilities, the likeliest first


class Predictor:
    """On a CPU a packed file runs in the integer engine. All else runs in PyTorch."""

    def __init__(self, source: PathLike, use_engine: bool = True) -> None:
        path, _ = locate(source)
        model = load(path)
        self._facts = describe(model)
        self._preprocessing = self._facts.preprocessing or Preprocessing()
        self._labels = self._facts.labels or [str(n) for n in range(head_size(model) or 0)]
        self._device = "cuda" if torch.cuda.is_available() else "cpu"
        self._run: Callable[[Tensor], Tensor]
        if use_engine and self._device == "cpu" and not is_checkpoint(path):
            self._run = Engine(model, threads=torch.get_num_threads())
        else:
            self._run = model.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def validate(self, root: PathLike, **data_options: Any) -> Accuracy:
        if Path(root).name.lower() in VAL_NAMES:  # it is the validation split itself
            data_options.setdefault("val_fraction", 1)
        data = ImageFolderDataModule(root, **data_options)
        data.preprocessing = self._preprocessing
        if self._facts.classes:
            data.follow(self._facts.classes, self._labels)
        elif data.num_classes != len(self._labels):
            raise PROMError(
                f"The model has {len(self._labels)} outputs without names, and {root} has "
                f"{data.num_classes} classes. Use the data that it was trained on."
            )
        data.setup("validate")
        scores, count = Scores(), 0
        for images, labels in data.val_dataloader():
            if len(labels):
                scores.add(self._logits(images), labels)
                count += len(labels)
        if not count:
            raise PROMError(f"None of the validation images in {root} can be read.")
        return Accuracy(**{k: round(float(v), 6) for k, v in scores.finish().items()}, images=count)

    def predict(self, paths: Iterable[PathLike], top: int, batch_size: int) -> Iterator[Prediction]:
        """One batch at a time, however many files there are."""
        readable = self._readable(_files_in(paths))
        found = False
        while batch := list(itertools.islice(readable, batch_size)):
            found = True
            logits = self._logits(torch.stack([image for _, image in batch]))
            best = logits.softmax(1).topk(min(top, logits.shape[1]))
            for (path, _), shares, indices in zip(batch, best.values, best.indices, strict=True):
                labels = [self._labels[index] for index in indices.tolist()]
                yield Prediction(path, list(zip(labels, shares.tolist(), strict=True)))
        if not found:
            raise PROMError("There is no readable image among those paths.")

    def _readable(self, paths: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        transform = self._preprocessing.transform()
        for path in paths:
            try:
                yield path, transform(read_image(path))
            except UnreadableImage as error:
                warn(f"Skipped an image: {error}.")

    @torch.inference_mode()
    def _logits(self, images: Tensor) -> Tensor:
        return self._run(images.to(self._device)).cpu()


def with_measured_accuracy(model: nn.Module, facts: Description, root: PathLike) -> Description:
    """The facts with the accuracy that `prom validate` finds for the model's packed file."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_atomically(Path(folder, "model.safetensors"), pack(model, facts))
        measured = Predictor(path).validate(root)
    return replace(facts, accuracy=measured.top1, accuracy_top5=measured.top5)


def _files_in(paths: Iterable[PathLike]) -> Iterator[str]:
    given = [Path(path).expanduser() for path in paths]
    if missing := [path for path in given if not path.exists()]:
        raise PROMError(f"There is no file or folder {missing[0]}. Check the path.")
    for path in given:
        yield from image_files(path, sort_at_most=50_000) if path.is_dir() else [str(path)]
