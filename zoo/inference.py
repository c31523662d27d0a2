"""Run a stored model on a folder or on loose files."""

import itertools
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lightning_prom import Engine
from lightning_prom.errors import PROMError, import_extra, warn
from lightning_prom.export.packing import pack
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.architectures import head_size
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import UnreadableImage
from lightning_prom.training.data.folders import image_files
from lightning_prom.training.data.loading import ImageLoader
from lightning_prom.training.data.splits import Split
from lightning_prom.training.metrics import Scores
from zoo.loading import is_checkpoint, load, locate
from zoo.validation import Answer, Validation, data_for

Run = Callable[[Tensor], Tensor]


class Prediction(NamedTuple):
    path: str
    guesses: list[tuple[str, float]]  # labels with their probabilities, the likeliest first


class Predictor:
    """On a CPU a packed file runs in the integer engine, and an ONNX file in ONNX Runtime."""

    def __init__(self, source: PathLike, use_engine: bool = True) -> None:
        path, _ = locate(source)
        is_onnx = path.suffix.lower() == ".onnx"
        self._run, self._facts, outputs = _open_onnx(path) if is_onnx else _open(path, use_engine)
        self._preprocessing = self._facts.preprocessing or Preprocessing()
        self._labels = self._facts.labels or [str(n) for n in range(outputs)]

    def validate(self, root: PathLike, split: Split = "val", **data_options: Any) -> Validation:
        data, source = data_for(self._facts, self._labels, root, split, **data_options)
        data.preprocessing = self._preprocessing
        scores = Scores()
        answers: list[Answer] = []
        for paths, images, truths in self._labelled_batches(data.evaluation_loader(split)):
            logits = self._logits(images)
            scores.add(logits, torch.tensor(truths))
            shares, guesses = logits.softmax(1).max(1)
            answers += map(Answer, paths, truths, guesses.tolist(), shares.tolist())
        if not answers:
            raise PROMError(f"None of the images in {source} can be read.")
        means = {name: round(float(mean), 6) for name, mean in scores.finish().items()}
        top5 = means["top5"] if len(self._labels) > 5 else None
        return Validation(means["top1"], top5, means["loss"], source, self._labels, answers)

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

    def _labelled_batches(self, loader: ImageLoader) -> Iterator[tuple[Any, Tensor, Any]]:
        """The loader's batches with their paths, which it does not give itself."""
        images, size = loader.dataset, loader.batch_size or 1
        batches: Any = DataLoader(images, size, num_workers=loader.num_workers, collate_fn=list)
        for start, items in zip(itertools.count(0, size), batches, strict=False):
            pixels, truths, problems = images.collate(items)
            for problem in problems:
                warn(f"Skipped an image: {problem}.")
            read = [n for n, item in enumerate(items, start) if item.pixels is not None]
            if read:
                yield [images.samples[n][0] for n in read], pixels, truths.tolist()

    def _readable(self, paths: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        for path in paths:
            try:
                yield path, self._preprocessing.read(path)
            except UnreadableImage as error:
                warn(f"Skipped an image: {error}.")

    @torch.inference_mode()
    def _logits(self, images: Tensor) -> Tensor:
        return self._run(images)


def with_measured_accuracy(model: nn.Module, facts: Description, root: PathLike) -> Description:
    """The facts with the accuracy that `prom validate` finds for the model's packed file."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_atomically(Path(folder, "model.safetensors"), pack(model, facts))
        measured = Predictor(path).validate(root)
    return replace(facts, accuracy=measured.top1, accuracy_top5=measured.top5)


def _open(path: Path, use_engine: bool) -> tuple[Run, Description, int]:
    """The function from images to logits, what is known of it, and the number of its outputs."""
    model = load(path)
    facts, outputs = describe(model), head_size(model) or 0
    device = "cuda" if torch.cuda.is_available() else "cpu"
    if use_engine and device == "cpu" and not is_checkpoint(path):
        return Engine(model, threads=torch.get_num_threads()), facts, outputs
    model.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return lambda images: model(images.to(device)).cpu(), facts, outputs


def _open_onnx(path: Path) -> tuple[Run, Description, int]:
    onnxruntime = import_extra("onnxruntime", "onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    try:
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors have no base class of their own
        raise PROMError(f"Cannot load {path}: {error} Export it again.") from error
    metadata = session.get_modelmeta().custom_metadata_map
    if "preprocessing" not in metadata:
        raise PROMError(
            f"{path} does not say how to prepare an image for it. Export it from a model that "
            "was trained on an ImageFolderDataModule or with prom fit."
        )
    stored = {key: json.loads(metadata.get(key, "null")) for key in ("labels", "preprocessing")}
    facts = Description.from_dict(stored)
    names = [output.name for output in session.get_outputs()]
    name = "logits" if "logits" in names else names[0]

    def run(images: Tensor) -> Tensor:
        return torch.from_numpy(session.run([name], {"images": images.numpy()})[0])

    blank = torch.zeros(1, *(facts.preprocessing or Preprocessing()).input_size)
    return run, facts, run(blank).shape[1]


def _files_in(paths: Iterable[PathLike]) -> Iterator[str]:
    given = [Path(path).expanduser() for path in paths]
    if missing := [path for path in given if not path.exists()]:
        raise PROMError(f"There is no file or folder {missing[0]}. Check the path.")
    for path in given:
        yield from image_files(path, sort_at_most=50_000) if path.is_dir() else [str(path)]
